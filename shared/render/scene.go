package render

import (
	"cmp"
	"math"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const noLimit = -1

// scene is all that a template can speak of.
type scene struct {
	*Renderer
	facts *Facts
	// limit is the one that a placeholder means when it names none.
	limit int
	// gap is set when a placeholder has no value.
	gap bool

	// The rest is set for a refusal only.
	why           *Refusal
	status        int
	code, message string
}

// meter gives nil for a limit of which nothing is known.
func (s *scene) meter(limit int) *Meter {
	if limit < 0 || limit >= min(len(s.limits), len(s.facts.Meters)) || !s.facts.Meters[limit].Known {
		return nil
	}
	return &s.facts.Meters[limit]
}

func (s *scene) value(p *part) value {
	switch {
	case p.Fact >= edgev1.Fact_FACT_LIMIT && p.Limit > 0:
		return s.ofLimit(p, int(p.Limit-1))
	case p.Fact >= edgev1.Fact_FACT_LIMIT:
		return s.ofLimit(p, s.limit)
	case p.Fact >= edgev1.Fact_FACT_STATUS:
		return s.ofRefusal(p)
	default:
		return s.ofRequest(p)
	}
}

func (s *scene) ofRequest(p *part) value {
	switch p.Fact {
	case edgev1.Fact_FACT_ACCOUNT:
		return text(s.facts.Account)
	case edgev1.Fact_FACT_PLAN:
		return text(s.facts.Plan)
	case edgev1.Fact_FACT_KEY:
		if s.facts.KeyID != 0 {
			return value{form: formKeyID}
		}
	case edgev1.Fact_FACT_KEY_LABEL:
		for _, label := range s.facts.Labels {
			if label[0] == p.KeyLabel {
				return value{form: formText, text: label[1]}
			}
		}
	case edgev1.Fact_FACT_ROUTE:
		return text(s.facts.Route.GetName())
	case edgev1.Fact_FACT_REQUEST_ID:
		return text(s.facts.RequestID)
	case edgev1.Fact_FACT_NOW:
		return s.moment(s.facts.NowUS, p.Notation)
	default:
	}
	return value{}
}

func (s *scene) ofRefusal(p *part) value {
	if s.why == nil {
		return value{}
	}
	switch p.Fact {
	case edgev1.Fact_FACT_STATUS:
		return integer(int64(s.status))
	case edgev1.Fact_FACT_STATUS_TEXT:
		return text(statusText(s.status))
	case edgev1.Fact_FACT_CODE:
		return text(s.code)
	case edgev1.Fact_FACT_MESSAGE:
		return text(s.message)
	case edgev1.Fact_FACT_COST:
		if len(s.why.Limits) > 0 {
			return quantity(s.why.Cost, p.Notation)
		}
	case edgev1.Fact_FACT_RETRY_AFTER:
		if s.why.RetryInUS > 0 {
			return integer(ceilSeconds(s.why.RetryInUS))
		}
	default:
	}
	return value{}
}

func (s *scene) ofLimit(p *part, index int) value {
	if index < 0 || index >= len(s.limits) {
		return value{}
	}
	limit, meter := s.limits[index], s.meter(index)
	switch {
	case p.Fact == edgev1.Fact_FACT_LIMIT:
		return text(limit.Name)
	case p.Fact == edgev1.Fact_FACT_LABEL:
		return text(cmp.Or(limit.Label, limit.Name))
	case meter == nil:
		return value{}
	}
	switch p.Fact {
	case edgev1.Fact_FACT_MAX:
		return bounded(meter, meter.Max, p.Notation)
	case edgev1.Fact_FACT_BURST:
		return bounded(meter, meter.Capacity, p.Notation)
	case edgev1.Fact_FACT_REMAINING:
		return bounded(meter, meter.Remaining, p.Notation)
	case edgev1.Fact_FACT_USED:
		return quantity(meter.Used, p.Notation)
	case edgev1.Fact_FACT_CHARGED:
		if meter.Settled && s.why == nil {
			return quantity(meter.Cost, p.Notation)
		}
	case edgev1.Fact_FACT_CAP:
		return text(terms.Cap{Soft: meter.Soft, Prepaid: meter.Prepaid}.Mode())
	case edgev1.Fact_FACT_CEILING:
		if meter.Ceiling > 0 {
			return quantity(meter.Ceiling, p.Notation)
		}
	case edgev1.Fact_FACT_CREDITS_BOUGHT:
		return quantity(meter.Credits.Bought, p.Notation)
	case edgev1.Fact_FACT_CREDITS_USED:
		return quantity(meter.Credits.Bought-meter.Credits.Expired-meter.Credits.Left, p.Notation)
	case edgev1.Fact_FACT_CREDITS_EXPIRED:
		return quantity(meter.Credits.Expired, p.Notation)
	case edgev1.Fact_FACT_CREDITS_LEFT:
		return quantity(meter.Credits.Left, p.Notation)
	case edgev1.Fact_FACT_DEBT:
		return quantity(meter.Credits.Debt, p.Notation)
	case edgev1.Fact_FACT_WINDOW:
		if seconds := windowSeconds(limit, meter); seconds > 0 {
			return integer(seconds)
		}
	case edgev1.Fact_FACT_START:
		if meter.StartUS > 0 {
			return s.moment(meter.StartUS, p.Notation)
		}
	case edgev1.Fact_FACT_RESET:
		if resetUS := s.resetUS(limit, meter); resetUS > 0 {
			return s.deadline(resetUS, p.Notation)
		}
	case edgev1.Fact_FACT_IETF10_POLICY:
		return value{form: formIETFPolicy, number: int64(index)}
	case edgev1.Fact_FACT_IETF10_STATE:
		return value{form: formIETFState, number: int64(index)}
	default:
	}
	return value{}
}

// bounded is a figure that means nothing when the limit is unlimited.
func bounded(meter *Meter, figure amount.Amount, notation edgev1.Notation) value {
	if meter.Max == terms.Unlimited {
		return value{form: formUnlimited}
	}
	return quantity(max(figure, 0), notation)
}

// resetUS gives zero for a limit that never resets. An untouched bucket or
// window is as good as reset now.
func (s *scene) resetUS(limit *edgev1.Limit, meter *Meter) int64 {
	switch {
	case meter.ResetUS == math.MaxInt64:
		return 0
	case limit.Kind == edgev1.Kind_KIND_BUCKET || limit.Kind == edgev1.Kind_KIND_WINDOW:
		return max(meter.ResetUS, s.facts.NowUS)
	default:
		return meter.ResetUS
	}
}

// windowSeconds gives zero for a limit that time does not refill.
func windowSeconds(limit *edgev1.Limit, meter *Meter) int64 {
	switch {
	case limit.SpanUs > 0 && !meter.Moved && limit.Zone == nil:
		return ceilSeconds(limit.SpanUs)
	case limit.Kind == edgev1.Kind_KIND_QUOTA && meter.ResetUS != math.MaxInt64:
		return ceilSeconds(meter.ResetUS - meter.StartUS)
	default:
		return 0
	}
}
