package render

import (
	"bytes"
	"unsafe"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Headers gives the headers to set on a forwarded response. When the request
// has an Origin the last is Access-Control-Expose-Headers, which should be
// added to the upstream's and not replace it.
func (r *Renderer) Headers(f *Facts, out *Reply) {
	out.reset()
	s := scene{Renderer: r, facts: f, limit: noLimit}
	s.limitHeaders(out)
	if f.Origin != "" {
		out.exposeHeaders()
	}
}

func (s *scene) limitHeaders(out *Reply) {
	refusing := s.limit
	for _, set := range s.headerSets(s.facts.Route) {
		limits := s.pick(set, refusing)
		if len(limits) == 0 {
			continue
		}
		for _, header := range set.Headers {
			s.header(out, set, limits, header)
		}
	}
	s.limit = refusing
}

// pick narrows a set's limits to one, unless it lists them all. It gives none
// when there is nothing to say.
func (s *scene) pick(set *edgev1.HeaderSet, refusing int) []uint32 {
	var tightest []uint32
	for i, limit := range set.Limits {
		switch {
		case !s.speaksOf(set, limit):
		case set.Pick == edgev1.Pick_PICK_LIST:
			return set.Limits[i:]
		case set.Pick == edgev1.Pick_PICK_FIRST || int(limit) == refusing:
			return set.Limits[i : i+1]
		case tightest == nil || s.shareLeft(limit) < s.shareLeft(tightest[0]):
			tightest = set.Limits[i : i+1]
		}
	}
	return tightest
}

// speaksOf passes over a limit in shadow mode, since a client that heeds
// headers would slow down for it.
func (s *scene) speaksOf(set *edgev1.HeaderSet, limit uint32) bool {
	meter := s.meter(int(limit))
	return meter != nil && (meter.Charged || set.Always) && meter.Max != terms.Unlimited && !s.limits[limit].Shadow
}

func (s *scene) shareLeft(limit uint32) int64 {
	meter := s.meter(int(limit))
	return amount.MulDivFloor(int64(max(meter.Remaining, 0)), 1<<40, int64(max(meter.Capacity, 1)))
}

// header leaves out a header with a gap in it, which would mislead.
func (s *scene) header(out *Reply, set *edgev1.HeaderSet, limits []uint32, header *edgev1.HeaderTemplate) {
	start := len(out.values)
	s.gap = false
	for i, limit := range limits {
		if i > 0 {
			if !s.speaksOf(set, limit) {
				continue
			}
			out.values = append(out.values, ", "...)
		}
		if s.limit = int(limit); statesRate(header.Value) {
			out.values = s.appendRate(out.values)
		} else {
			out.values = s.appendText(out.values, header.Value)
		}
	}
	if !s.gap {
		out.endHeader(header.Name, start)
	}
}

func (out *Reply) reset() {
	out.Status, out.Headers, out.Body, out.Message, out.values = 0, out.Headers[:0], out.Body[:0], "", out.values[:0]
}

func (out *Reply) addHeader(name, value string) {
	start := len(out.values)
	out.values = append(out.values, value...)
	out.endHeader(name, start)
}

// endHeader makes a header of what was appended to values since start. Every
// value passes here, so none can carry a control character.
func (out *Reply) endHeader(name string, start int) {
	value := out.values[start:]
	for i, c := range value {
		switch {
		case c < ' ' || c == 0x7f:
			value[i] = ' '
		case c == 0xc2 && i+1 < len(value) && value[i+1]&0xe0 == 0x80: // U+0080 to U+009F
			value[i], value[i+1] = ' ', ' '
		}
	}
	out.Headers = append(out.Headers, [2]string{name, borrow(bytes.Trim(value, " "))})
}

// exposeHeaders lets a browser's script read the headers added so far.
func (out *Reply) exposeHeaders() {
	if len(out.Headers) == 0 {
		return
	}
	start := len(out.values)
	for i, header := range out.Headers {
		if i > 0 {
			out.values = append(out.values, ", "...)
		}
		out.values = append(out.values, header[0]...)
	}
	out.endHeader("access-control-expose-headers", start)
}

// borrow views part of Reply.values as a string. That is safe until the next
// reset, because values is only appended to.
func borrow(text []byte) string { return unsafe.String(unsafe.SliceData(text), len(text)) }
