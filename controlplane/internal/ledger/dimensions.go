package ledger

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/dimension"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Dimensions are the values by which some usage is broken down, as a line of
// name=value for each, in order of name. No value is empty or has a line break.
type Dimensions string

// dimensionsOf keeps what is within bounds of a tally's labels. The usage counts whatever they are.
func dimensionsOf(labels []*edgev1.Label) (d Dimensions) {
	if len(labels) == 0 {
		return ""
	}
	labels = slices.DeleteFunc(slices.Clone(labels), func(l *edgev1.Label) bool { return !dimension.IsName(l.GetName()) || l.Value == "" })
	slices.SortStableFunc(labels, func(a, b *edgev1.Label) int { return strings.Compare(a.Name, b.Name) })
	labels = slices.CompactFunc(labels, func(a, b *edgev1.Label) bool { return a.Name == b.Name })
	for _, label := range labels[:min(len(labels), dimension.MaxPerRoute)] {
		if dimension.IsValue([]byte(label.Value)) {
			d = d.with(label.Name, label.Value)
		} else {
			d = d.with(label.Name, dimension.Other)
		}
	}
	return d
}

func (d Dimensions) with(name, value string) Dimensions { return d + Dimensions(name+"="+value+"\n") }

// All yields the names and values, in order of name.
func (d Dimensions) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for line := range strings.Lines(string(d)) {
			if name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "="); !yield(name, value) {
				return
			}
		}
	}
}

// Value is empty if the usage lacks that dimension.
func (d Dimensions) Value(name string) string {
	for found, value := range d.All() {
		if found == name {
			return value
		}
	}
	return ""
}

func (d Dimensions) only(names []string) (kept Dimensions) {
	for name, value := range d.All() {
		if slices.Contains(names, name) {
			kept = kept.with(name, value)
		}
	}
	return kept
}

// asOther has the same names, and "other" for every value.
func (d Dimensions) asOther() (other Dimensions) {
	for name := range d.All() {
		other = other.with(name, dimension.Other)
	}
	return other
}

// DimensionsByName gives the expressions that the policy's routes have for each dimension.
func (p *Policy) DimensionsByName() map[string][]*edgev1.Program {
	programs := map[string][]*edgev1.Program{}
	for _, route := range append(slices.Clip(p.Routes), p.DefaultRoute) {
		for _, d := range route.GetDimensions() {
			programs[d.Name] = append(programs[d.Name], d.Value)
		}
	}
	return programs
}

// dimensionNames gives the policy's names together with some others, in order.
func (p *Policy) dimensionNames(others ...string) []string {
	names := slices.AppendSeq(slices.Clone(others), maps.Keys(p.DimensionsByName()))
	slices.Sort(names)
	return slices.Compact(names)
}
