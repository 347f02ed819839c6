package entry

import (
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// maxCounters bounds an entry that goes through period after period in an outage.
const maxCounters = 256

// Counter is a proxy's share of one of the control plane's counters.
//
// Balance + Reserved + Spent is what the control plane counts as lent to this
// proxy. Use beyond the lease makes Balance negative until it is reported.
type Counter struct {
	Limit   uint64
	StartUS int64

	Balance  amount.Amount // Free to spend.
	Reserved amount.Amount // Set aside for running requests.
	Doubted  amount.Amount // The part of Reserved that belongs to doubted pins.
	// Tentative is the part of Reserved that a worker may be about to undo, in the
	// moment between its writes to a key's entry and to the account's.
	Tentative amount.Amount
	Spent     amount.Amount // Since the last batch was sealed.
	// Used is the control plane's figure at the last receipt. For a bucket or
	// window it is this proxy's running estimate, as of UsedAt.
	Used   amount.Amount
	Topped amount.Amount // The balance just after the last receipt.
	Step   amount.Amount // The latest cost. Zero when the counter needs no lease.

	// The least cost, and the sum of the costs, of requests that wait for a lease.
	Least, Need amount.Amount
	// Until DryUntil the control plane has no room for DryCost.
	DryCost  amount.Amount
	DryUntil time.Duration

	UsedAt, SpentAt, ResetAt  time.Duration
	AnsweredAt, AskAfter      time.Duration
	ExpiresAt, RecallingSince time.Duration

	Sealed sealed

	KindNumber uint8
	// Known is true once the control plane has answered under the current terms.
	Known bool
	// Voided is true while the balance stems from earlier terms.
	Voided bool
	// Pending is true when the next batch has something to say or to ask.
	Pending bool
	// Queried is true while a request waits to learn Used.
	Queried bool
	InBatch bool
	// Recalling and Unavailable repeat the last receipt.
	Recalling, Unavailable bool
}

// sealed is a counter's part of the open batch, kept so that it can be repeated.
type sealed struct {
	Keep, Least, Need, Want amount.Amount
	LeastCost, Spent        amount.Amount
	SpentAt                 time.Duration
}

// Kind returns the kind of the counter's limit.
func (c *Counter) Kind() edgev1.Kind { return edgev1.Kind(c.KindNumber) }

func (c *Counter) isRate() bool {
	return c.Kind() == edgev1.Kind_KIND_BUCKET || c.Kind() == edgev1.Kind_KIND_WINDOW
}

// Counter finds or adds the counter of a limit for a period. The pointer lasts
// until the next one is added. It is nil when the entry is full.
func (e *Entry) Counter(limit *edgev1.Limit, startUS int64) *Counter {
	for i := range e.Counters {
		if c := &e.Counters[i]; c.Limit == limit.Id && c.StartUS == startUS && c.Kind() == limit.Kind {
			return c
		}
	}
	crowded := len(e.Counters) >= maxCounters/2
	e.Counters = slices.DeleteFunc(e.Counters, func(c Counter) bool {
		obsolete := c.inert() && (c.Limit == limit.Id && c.StartUS < startUS || crowded && !c.Known)
		if obsolete {
			e.forgetDetail(&c)
		}
		return obsolete
	})
	if len(e.Counters) >= maxCounters {
		return nil
	}
	e.Counters = append(e.Counters, Counter{Limit: limit.Id, StartUS: startUS, KindNumber: uint8(limit.Kind)})
	return &e.Counters[len(e.Counters)-1]
}

func (c *Counter) inert() bool {
	return c.Balance == 0 && c.Reserved == 0 && c.Spent == 0 && !c.Pending && !c.InBatch
}

func (c *Counter) void() {
	c.Known, c.Voided = false, true
	c.refresh()
}

// refresh forgets a refusal, be it one that the open batch is about to bring.
func (c *Counter) refresh() { c.DryCost, c.DryUntil, c.AskAfter, c.Sealed.LeastCost = 0, 0, 0, 0 }

// Covers reports whether the lease pays for cost now.
func (c *Counter) Covers(cost amount.Amount, now time.Duration) bool {
	return c.Known && c.Balance >= cost && now < c.ExpiresAt
}

// Dry reports whether the control plane has said that it has no room for cost yet.
func (c *Counter) Dry(cost amount.Amount, now time.Duration) bool {
	return c.DryCost > 0 && cost >= c.DryCost && now < c.DryUntil
}

// Level is how much of a cap is in use, as far as this proxy knows. With one
// proxy it is exact for quotas, gauges and in-flight limits.
func (c *Counter) Level(limit *edgev1.Limit, bound terms.Cap, now time.Duration) amount.Amount {
	elapsedUS := max(now-c.UsedAt, 0).Microseconds()
	switch {
	case c.Kind() == edgev1.Kind_KIND_BUCKET:
		regained := amount.MulDivFloor(int64(max(bound.Max, 0)), elapsedUS, limit.SpanUs)
		return max(c.Used-amount.Amount(regained), 0).Plus(c.Reserved)
	case c.Kind() == edgev1.Kind_KIND_WINDOW && elapsedUS >= limit.SpanUs:
		return c.Reserved
	case c.Kind() == edgev1.Kind_KIND_WINDOW:
		return c.Used.Plus(c.Reserved)
	}
	return c.Used.Plus(c.Sealed.Spent).Plus(c.Spent).Plus(c.Reserved)
}

// Await adds a waiting request to the demand that the next batch will carry.
// A quota that covers it joins that batch only for another reason, since its report is a commit.
func (c *Counter) Await(cost amount.Amount, covered bool) {
	if c.Least == 0 || cost < c.Least {
		c.Least = cost
	}
	c.Need, c.Step = c.Need.Plus(cost), cost
	c.Pending = c.Pending || !covered || c.Kind() != edgev1.Kind_KIND_QUOTA
}

// wanting reports whether the waiting requests together need more than the lease.
func (c *Counter) wanting(now time.Duration) bool { return c.Need > 0 && !c.Covers(c.Need, now) }

// Query asks for the counter's use, and for no lease.
func (c *Counter) Query() { c.Queried, c.Pending = true, true }

// Withdraw takes a request that has stopped waiting out of that demand.
func (c *Counter) Withdraw(cost amount.Amount) {
	if c.Need -= cost; c.Need <= 0 {
		c.Least, c.Need = 0, 0
	}
}

// Reserve sets cost aside, whether or not the lease covers it.
func (c *Counter) Reserve(cost amount.Amount) {
	c.Balance, c.Reserved = c.Balance.Plus(-cost), c.Reserved.Plus(cost)
}

// Release returns a reservation to the balance.
func (c *Counter) Release(reserved amount.Amount) {
	if c.Reserve(-min(reserved, c.Reserved)); c.Kind() == edgev1.Kind_KIND_GAUGE {
		c.refresh()
	}
	c.Tentative = min(c.Tentative, c.Reserved)
}

// Spend charges cost, whether or not the lease covers it.
func (c *Counter) Spend(cost amount.Amount, limit *edgev1.Limit, bound terms.Cap, now time.Duration) {
	if c.isRate() {
		level := c.Level(limit, bound, now) - c.Reserved
		if level == 0 || c.ResetAt <= now {
			c.ResetAt = now + time.Duration(limit.SpanUs)*time.Microsecond
		}
		c.Used, c.UsedAt = min(level.Plus(cost), bound.Capacity), now
	}
	c.Balance, c.Spent = c.Balance.Plus(-cost), c.Spent.Plus(cost)
	c.SpentAt, c.Pending = now, true
}

// Low reports whether a lease should be topped up, or its debt reported, at once.
func (c *Counter) Low() bool {
	if c.Step == 0 || c.Unavailable || c.Kind() == edgev1.Kind_KIND_GAUGE {
		return false
	}
	if c.Kind() != edgev1.Kind_KIND_QUOTA {
		// A small lease of tokens or slots is all that there is to lend, so a call would gain nothing.
		return c.Topped >= 4*c.Step && c.Balance < c.Topped/2
	}
	return c.Balance < c.Topped/2
}
