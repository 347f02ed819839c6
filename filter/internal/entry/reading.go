package entry

import (
	"time"

	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Read says how one of the entry's counters stands against a check's cap.
func (e *Entry) Read(c *Counter, check *admission.Check, now time.Duration) admission.Reading {
	detail := e.detail(c)
	reading := admission.Reading{
		Known: c.answeredAt != 0 || !check.HasAllowance(), Level: c.level(check.Limit, check.Cap, now),
		Granted: detail.Granted, MovedPeriod: detail.Period, RetryIn: max(c.exhaustedUntil-now, 0),
	}
	switch {
	case c.kind() == edgev1.Kind_KIND_BUCKET:
		reading.ResetIn = check.Cap.RefillTime(check.Limit, reading.Level)
	case c.kind() == edgev1.Kind_KIND_WINDOW && reading.Level > 0:
		reading.ResetIn = max(c.resetAt-now, 0)
	}
	return reading
}

// Lease says how the lease of one of the entry's counters stands against a cost.
func (e *Entry) Lease(c *Counter, cost amount.Amount, now time.Duration) admission.Lease {
	return admission.Lease{
		Current: c.known, Covers: c.covers(cost, now), Exhausted: c.exhausted(cost, now), Tentative: c.tentative,
		Cut: c.unavailable || e.isolation == refused, Recalling: c.recalling, RecallingSince: c.recallingSince, AnsweredAt: c.answeredAt,
	}
}
