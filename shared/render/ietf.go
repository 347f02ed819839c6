package render

import (
	"slices"
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// longestExactWindow keeps a span such as 999ms from being stated over 999 seconds.
const longestExactWindow = 60

// appendIETF writes one member of a structured list. The loader allows nothing
// in a limit's name that such a string would have to escape.
func (s *scene) appendIETF(dst []byte, field form, index int) []byte {
	limit, meter := s.limits[index], s.meter(index)
	dst = append(append(append(dst, '"'), limit.Name...), '"')
	if field == formIETFState {
		dst = strconv.AppendInt(append(dst, ";r="...), max(meter.Remaining, 0).Floor(), 10)
		if resetUS := s.resetUS(limit, meter); resetUS > 0 {
			dst = strconv.AppendInt(append(dst, ";t="...), ceilSeconds(s.moreInUS(index, resetUS-s.facts.NowUS)), 10)
		}
		return dst
	}
	quota, seconds := wholeRate(limit, meter)
	dst = strconv.AppendInt(append(dst, ";q="...), quota, 10)
	if limit.Kind == edgev1.Kind_KIND_IN_FLIGHT {
		return append(dst, `;qu="concurrent-requests"`...)
	}
	if seconds > 0 {
		dst = strconv.AppendInt(append(dst, ";w="...), seconds, 10)
	}
	return dst
}

// moreInUS is the wait until a limit has more to give, which for a bucket is long before
// it resets. Beside Retry-After, the draft wants both to name the same moment.
func (s *scene) moreInUS(index int, resetInUS int64) int64 {
	limit, meter, waitUS := s.limits[index], s.meter(index), resetInUS
	if limit.Kind == edgev1.Kind_KIND_BUCKET && meter.Max > 0 && limit.SpanUs > 0 {
		next := amount.Amount(max(meter.Remaining, 0).Floor() * int64(amount.One)).Plus(amount.One)
		missing := max(next.Plus(meter.Used).Plus(-meter.Capacity), 0)
		waitUS = min(waitUS, amount.MulDivCeil(int64(missing), limit.SpanUs, int64(meter.Max)))
	}
	if s.why == nil || s.why.RetryInUS <= 0 {
		return waitUS
	}
	switch place := slices.Index(s.why.Limits, index); {
	case place == 0:
		return s.why.RetryInUS
	case place > 0:
		return min(waitUS, s.why.RetryInUS)
	}
	return waitUS
}

// wholeRate states a limit as a whole quota in a whole number of seconds, and never
// as more than it is. The seconds are zero for a limit that time does not refill.
func wholeRate(limit *edgev1.Limit, meter *Meter) (quota, seconds int64) {
	most, seconds := max(meter.Max, 0), windowSeconds(limit, meter)
	isRate := limit.Kind == edgev1.Kind_KIND_BUCKET || limit.Kind == edgev1.Kind_KIND_WINDOW
	if !isRate || most == 0 || limit.SpanUs <= 0 || limit.SpanUs%secondUS == 0 && most >= amount.One {
		return most.Floor(), seconds
	}
	if exact := limit.SpanUs / gcd(limit.SpanUs, secondUS); exact <= longestExactWindow {
		seconds = exact
	}
	if quota = amount.Amount(amount.MulDivFloor(int64(most), seconds*secondUS, limit.SpanUs)).Floor(); quota > 0 {
		return quota, seconds
	}
	// A quota of zero would say that nothing is allowed.
	return 1, ceilSeconds(amount.MulDivCeil(limit.SpanUs, int64(amount.One), int64(most)))
}

func gcd(a, b int64) int64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// statesRate recognises "{max|floor};w={window}", a policy as earlier drafts spell it. It has
// no fact of its own, because a released filter must still be able to render it.
func statesRate(t *edgev1.Template) bool {
	parts := t.GetParts()
	return len(parts) == 2 && parts[1].Fact == edgev1.Fact_FACT_WINDOW && parts[1].Literal == ";w=" && parts[1].Limit == 0 &&
		parts[0].Fact == edgev1.Fact_FACT_MAX && parts[0].Notation == edgev1.Notation_NOTATION_FLOOR && parts[0].Literal == "" && parts[0].Limit == 0
}

// appendRate writes a template that statesRate, for a limit that a header speaks of.
func (s *scene) appendRate(dst []byte) []byte {
	quota, seconds := wholeRate(s.limits[s.limit], s.meter(s.limit))
	s.gap = s.gap || seconds == 0
	return strconv.AppendInt(append(strconv.AppendInt(dst, quota, 10), ";w="...), seconds, 10)
}
