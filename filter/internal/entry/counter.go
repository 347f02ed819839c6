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
// balance + reserved + spent is what the control plane counts as lent to this
// proxy. Use beyond the lease makes balance negative until it is reported.
type Counter struct {
	limit   uint64
	startUS int64

	balance  amount.Amount // Free to spend.
	reserved amount.Amount // Set aside for running requests.
	// unconfirmed is the part of reserved that no request has confirmed in the present liveness check.
	unconfirmed amount.Amount
	// tentative is the part of reserved that a worker may be about to cancel,
	// because it has yet to write the request's last entry.
	tentative amount.Amount
	spent     amount.Amount // Since the last batch was sealed.
	// used is the control plane's figure at the last receipt. For a bucket or
	// window it is this proxy's running estimate, as of usedAt.
	used   amount.Amount
	topped amount.Amount // The balance just after the last receipt.
	step   amount.Amount // The latest cost. Zero when the counter needs no lease.

	// The least cost, and the sum of the costs, of requests that wait for a lease.
	least, need amount.Amount
	// Until exhaustedUntil the control plane has no room for exhaustedCost.
	exhaustedCost  amount.Amount
	exhaustedUntil time.Duration

	usedAt, spentAt, resetAt  time.Duration
	answeredAt, askAfter      time.Duration
	expiresAt, recallingSince time.Duration

	sealed sealedReport

	kindNumber uint8
	// known is true once the control plane has answered under the current terms.
	known bool
	// voided is true while the balance stems from earlier terms.
	voided bool
	// pending is true when the next batch has something to say or to ask.
	pending bool
	// queried is true while a request waits to learn used.
	queried bool
	inBatch bool
	// recalling and unavailable repeat the last receipt.
	recalling, unavailable bool
}

// sealedReport is a counter's part of the open batch, kept so that it can be repeated.
type sealedReport struct {
	Keep, Least, Need, Want amount.Amount
	LeastCost, Spent        amount.Amount
	SpentAt                 time.Duration
}

func (c *Counter) kind() edgev1.Kind { return edgev1.Kind(c.kindNumber) }

func (c *Counter) isRate() bool {
	return c.kind() == edgev1.Kind_KIND_BUCKET || c.kind() == edgev1.Kind_KIND_WINDOW
}

// Counter finds or adds the counter of a limit for a period. The pointer lasts
// until the next one is added. It is nil when the entry is full.
func (e *Entry) Counter(limit *edgev1.Limit, startUS int64) *Counter {
	for i := range e.Counters {
		if c := &e.Counters[i]; c.limit == limit.Id && c.startUS == startUS && c.kind() == limit.Kind {
			return c
		}
	}
	crowded := len(e.Counters) >= maxCounters/2
	e.Counters = slices.DeleteFunc(e.Counters, func(c Counter) bool {
		obsolete := c.inert() && (c.limit == limit.Id && c.startUS < startUS || crowded && !c.known)
		if obsolete {
			e.forgetDetail(&c)
		}
		return obsolete
	})
	if len(e.Counters) >= maxCounters {
		return nil
	}
	e.Counters = append(e.Counters, Counter{limit: limit.Id, startUS: startUS, kindNumber: uint8(limit.Kind)})
	return &e.Counters[len(e.Counters)-1]
}

func (c *Counter) inert() bool {
	return c.balance == 0 && c.reserved == 0 && c.spent == 0 && !c.pending && !c.inBatch
}

func (c *Counter) void() {
	c.known, c.voided = false, true
	c.refresh()
}

// refresh forgets that there was no room, even if the open batch is about to say so.
func (c *Counter) refresh() {
	c.exhaustedCost, c.exhaustedUntil, c.askAfter, c.sealed.LeastCost = 0, 0, 0, 0
}

// covers reports whether the lease pays for cost now.
func (c *Counter) covers(cost amount.Amount, now time.Duration) bool {
	return c.known && c.balance >= cost && now < c.expiresAt
}

// exhausted reports whether the control plane has said that it has no room for cost yet.
func (c *Counter) exhausted(cost amount.Amount, now time.Duration) bool {
	return c.exhaustedCost > 0 && cost >= c.exhaustedCost && now < c.exhaustedUntil
}

// level is how much of a cap is in use, as far as this proxy knows. With one
// proxy it is exact for quotas, gauges and in-flight limits.
func (c *Counter) level(limit *edgev1.Limit, bound terms.Cap, now time.Duration) amount.Amount {
	elapsedUS := max(now-c.usedAt, 0).Microseconds()
	switch {
	case c.kind() == edgev1.Kind_KIND_BUCKET:
		regained := amount.MulDivFloor(int64(max(bound.Max, 0)), elapsedUS, limit.SpanUs)
		return max(c.used-amount.Amount(regained), 0).Plus(c.reserved)
	case c.kind() == edgev1.Kind_KIND_WINDOW && elapsedUS >= limit.SpanUs:
		return c.reserved
	case c.kind() == edgev1.Kind_KIND_WINDOW:
		return c.used.Plus(c.reserved)
	}
	return c.used.Plus(c.sealed.Spent).Plus(c.spent).Plus(c.reserved)
}

// Await adds a waiting request to the demand that the next batch will carry.
// If a quota's lease covers it already, that alone is no reason to report the quota, which costs a commit.
func (c *Counter) Await(cost amount.Amount, covered bool) {
	if c.least == 0 || cost < c.least {
		c.least = cost
	}
	c.need, c.step = c.need.Plus(cost), cost
	c.pending = c.pending || !covered || c.kind() != edgev1.Kind_KIND_QUOTA
}

// wanting reports whether the waiting requests together need more than the lease.
func (c *Counter) wanting(now time.Duration) bool { return c.need > 0 && !c.covers(c.need, now) }

// Query asks for the counter's use, and for no lease. It reports false if that was asked already.
func (c *Counter) Query() (asked bool) {
	if asked = !c.queried; asked {
		c.queried, c.pending = true, true
	}
	return asked
}

// Expect notes a typical cost, by which the next lease is sized.
func (c *Counter) Expect(cost amount.Amount) { c.step = cost }

// Withdraw takes a request that has stopped waiting out of that demand.
func (c *Counter) Withdraw(cost amount.Amount) {
	if c.need -= cost; c.need <= 0 {
		c.least, c.need = 0, 0
	}
}

// Reserve sets cost aside, whether or not the lease covers it.
func (c *Counter) Reserve(cost amount.Amount) {
	c.balance, c.reserved = c.balance.Plus(-cost), c.reserved.Plus(cost)
}

// MarkTentative says that a reservation may be cancelled in a moment, so that no other request is refused for it.
func (c *Counter) MarkTentative(reserved amount.Amount) { c.tentative += reserved }

// EndTentative undoes MarkTentative.
func (c *Counter) EndTentative(reserved amount.Amount) { c.tentative = max(c.tentative-reserved, 0) }

// Release returns a reservation to the balance.
func (c *Counter) Release(reserved amount.Amount) {
	if c.Reserve(-min(reserved, c.reserved)); c.kind() == edgev1.Kind_KIND_GAUGE {
		c.refresh()
	}
	c.tentative = min(c.tentative, c.reserved)
}

// EndRequest follows the settlement of a request. Its reservation may have been why a rate limit had no room.
func (c *Counter) EndRequest() {
	if c.isRate() {
		c.refresh()
	}
}

// Spend charges cost, whether or not the lease covers it.
func (c *Counter) Spend(cost amount.Amount, limit *edgev1.Limit, bound terms.Cap, now time.Duration) {
	if c.isRate() {
		level := c.level(limit, bound, now) - c.reserved
		if level == 0 || c.resetAt <= now {
			c.resetAt = now + time.Duration(limit.SpanUs)*time.Microsecond
		}
		if c.used, c.usedAt = level.Plus(cost), now; !limit.CarriesDebt {
			c.used = min(c.used, bound.Capacity)
		}
	}
	c.balance, c.spent = c.balance.Plus(-cost), c.spent.Plus(cost)
	c.spentAt, c.pending = now, true
}

// low reports whether a lease should be topped up, or its debt reported, at once.
func (c *Counter) low() bool {
	if c.step == 0 || c.unavailable || c.kind() == edgev1.Kind_KIND_GAUGE {
		return false
	}
	if c.kind() != edgev1.Kind_KIND_QUOTA {
		// A small lease of tokens or slots is all that there is to lend, so a call would gain nothing.
		return c.topped >= 4*c.step && c.balance < c.topped/2 || c.isRate() && c.balance < 0 && c.spent > 0
	}
	return c.balance < c.topped/2
}
