package entry

import "github.com/allotproxy/allot/filter/internal/table"

// Two releases of the filter can share a record while one replaces the other in a
// running proxy. So the first release's part, up to Labels, never changes, and new
// facts go in lists after it. An older release ignores those, and drops them when
// it rewrites the record, so they are never out of step with the rest.

// Decode fills e from a record's value, and reports whether that was whole.
func (e *Entry) Decode(data []byte) bool {
	data = table.CutFlat(data, &e.Head)
	data = table.CutList(data, &e.Counters)
	data = table.CutList(data, &e.Tallies)
	data = table.CutList(data, &e.Holds)
	data = table.CutList(data, &e.Overrides)
	data = table.CutList(data, &e.Account)
	data = table.CutList(data, &e.Plan)
	data = table.CutList(data, &e.Labels)
	firstRelease := data != nil && len(data) == 0

	data = table.CutList(data, &e.tallyVersions)
	data = table.CutList(data, &e.details)
	if e.tail = (tail{}); len(data) > 0 {
		data = table.CutFlat(data, &e.tail)
	}
	if e.tallyDimensions, e.dimensionText, e.Routes = e.tallyDimensions[:0], e.dimensionText[:0], e.Routes[:0]; len(data) > 0 {
		data = table.CutList(data, &e.tallyDimensions)
		data = table.CutList(data, &e.dimensionText)
		data = table.CutList(data, &e.Routes)
	}
	if len(e.tallyVersions) != len(e.Tallies) {
		e.tallyVersions = e.tallyVersions[:0]
		for range e.Tallies {
			e.tallyVersions = append(e.tallyVersions, Versions{})
		}
	}
	return firstRelease || data != nil
}

// Append adds e's encoding to dst.
func (e *Entry) Append(dst []byte) []byte {
	dst = table.AppendFlat(dst, &e.Head)
	dst = table.AppendList(dst, e.Counters)
	dst = table.AppendList(dst, e.Tallies)
	dst = table.AppendList(dst, e.Holds)
	dst = table.AppendList(dst, e.Overrides)
	dst = table.AppendList(dst, e.Account)
	dst = table.AppendList(dst, e.Plan)
	dst = table.AppendList(dst, e.Labels)

	dst = table.AppendList(dst, e.tallyVersions)
	dst = table.AppendList(dst, e.details)
	hasRareLists := len(e.tallyDimensions)+len(e.Routes) > 0
	if e.tail != (tail{}) || hasRareLists {
		dst = table.AppendFlat(dst, &e.tail)
	}
	if hasRareLists {
		dst = table.AppendList(dst, e.tallyDimensions)
		dst = table.AppendList(dst, e.dimensionText)
		dst = table.AppendList(dst, e.Routes)
	}
	return dst
}
