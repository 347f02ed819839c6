package entry

import (
	"time"

	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Read fills in a check's Reading from one of the entry's counters.
func (e *Entry) Read(c *Counter, check *admission.Check, now time.Duration) {
	detail := e.detail(c)
	check.Known, check.Level = c.answeredAt != 0 || !check.Cap.HasAllowance(), c.level(check.Limit, check.Cap, now)
	check.Granted, check.MovedPeriod, check.Reserved = detail.Granted, detail.Period, c.reserved-c.tentative
	check.CeilingShift, check.Uncovered, check.Credits = detail.CeilingShift, detail.Uncovered, detail.Credits
	check.ResetIn, check.RetryIn, check.TooManyValues = 0, max(c.exhaustedUntil-now, 0), c.known && now < e.tooManyUntil
	switch {
	case c.kind() == edgev1.Kind_KIND_BUCKET:
		check.ResetIn = check.Cap.RefillTime(check.Limit, check.Level)
	case c.kind() == edgev1.Kind_KIND_WINDOW && check.Level > 0:
		check.ResetIn = max(c.resetAt-now, 0)
	}
}

// ReadLease fills in how the lease of one of the entry's counters stands against a cost.
func (e *Entry) ReadLease(c *Counter, cost amount.Amount, now time.Duration, lease *admission.Lease) {
	lease.Current, lease.Covers, lease.Exhausted = c.known, c.covers(cost, now), c.exhausted(cost, now)
	lease.Tentative, lease.Cut = c.tentative, c.unavailable || e.isolation == refused
	lease.Recalling, lease.RecallingSince, lease.AnsweredAt = c.recalling, c.recallingSince, c.answeredAt
}
