// Package policydiff says what an edit of the policy changed, for the audit log.
package policydiff

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// maxBytes bounds a description, apart from the count of what it leaves out.
const maxBytes = 32 << 10

// compiledOnly is said when only derived fields differ, as after an upgrade of the compiler.
const compiledOnly = "compiled form: changed"

// rank orders changes, so that those that move money survive the bound.
type rank int

const (
	rankTerms rank = iota
	rankCosts
	rankAddedOrRemoved
	rankOther
)

// part is a plan, a limit, a route, a table or one of its rows, or without a name the top level of the policy.
type part struct {
	name     string
	settings []setting
	orders   []order
}

// setting is one value of a part, in words. An empty value is unset.
type setting struct {
	name, value string
	rank        rank
	// usual marks a default, which is not worth listing for something that is added or removed.
	usual bool
	// opaque marks a value that is compared but not shown.
	opaque bool
}

// order is the names in one of a part's lists.
type order struct {
	of    string
	names []string
}

type change struct {
	rank rank
	text string
}

// Describe lists the differences as `name: old -> new`, joined by "; ". It is
// empty only if the policies are equal.
func Describe(old, next *edgev1.Policy) string {
	changes := compare(partsOf(old), partsOf(next))
	if len(changes) == 0 && !reflect.DeepEqual(old, next) {
		return compiledOnly
	}
	slices.SortStableFunc(changes, func(a, b change) int { return cmp.Compare(a.rank, b.rank) })
	var texts []string
	size := 0
	for i, c := range changes {
		if size += len(c.text) + len("; "); size > maxBytes {
			texts = append(texts, fmt.Sprintf("and %d more", len(changes)-i))
			break
		}
		texts = append(texts, c.text)
	}
	return strings.Join(texts, "; ")
}

func compare(old, next []part) (changes []change) {
	unmatched := map[string]part{}
	for _, p := range old {
		unmatched[p.name] = p
	}
	for _, p := range next {
		if was, ok := unmatched[p.name]; ok {
			changes = append(changes, compareSettings(was, p)...)
			changes = append(changes, compareOrders(was, p)...)
			delete(unmatched, p.name)
			continue
		}
		changes = append(changes, change{rankAddedOrRemoved, p.name + ": added"})
		for _, c := range compareSettings(part{}, p) {
			changes = append(changes, change{rankAddedOrRemoved, c.text})
		}
	}
	for _, p := range old {
		if _, gone := unmatched[p.name]; gone {
			changes = append(changes, change{rankAddedOrRemoved, p.name + ": removed"})
		}
	}
	return changes
}

func compareSettings(old, next part) (changes []change) {
	unmatched := map[string]setting{}
	for _, s := range old.settings {
		unmatched[s.name] = s
	}
	note := func(was, is setting) {
		if text := transition(was, is); text != "" {
			s := cmp.Or(is, was)
			changes = append(changes, change{s.rank, next.label(s.name) + ": " + text})
		}
	}
	for _, s := range next.settings {
		note(unmatched[s.name], s)
		delete(unmatched, s.name)
	}
	for _, s := range old.settings {
		if _, gone := unmatched[s.name]; gone {
			note(s, setting{})
		}
	}
	return changes
}

// transition is empty if there is nothing to say. A zero setting is one that the part does not have.
func transition(was, is setting) string {
	switch {
	case was.value == is.value, was.name == "" && is.usual, is.name == "" && was.usual:
		return ""
	case was.opaque || is.opaque:
		return "changed"
	case was.value == "":
		return is.value
	}
	return was.value + " -> " + cmp.Or(is.value, "unset")
}

// compareOrders looks only at the names that both lists have, so an addition is not also a new order.
func compareOrders(old, next part) (changes []change) {
	for i, is := range next.orders {
		was := old.orders[i]
		if !slices.Equal(among(was.names, is.names), among(is.names, was.names)) {
			changes = append(changes, change{rankOther, next.label("order of "+is.of) + ": changed"})
		}
	}
	return changes
}

func among(names, others []string) []string {
	known := map[string]bool{}
	for _, name := range others {
		known[name] = true
	}
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !known[name] })
}

func (p part) label(setting string) string {
	if p.name == "" {
		return setting
	}
	return p.name + ", " + setting
}
