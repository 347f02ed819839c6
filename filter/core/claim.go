package core

import (
	"math"
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/local"
	"github.com/allotproxy/allot/filter/internal/table"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

// place is where a counter is kept.
type place uint8

const (
	onAccount place = iota
	onKey
	onProxy // In a local table.
	nowhere // An unlimited rate, which nobody counts.
)

// uncharged stands for the charge of a claim that only reads a counter, or releases a hold.
const uncharged = -1

// claim is what a request wants of one counter.
type claim struct {
	index   int // Into the policy's limits.
	charge  int // Into the route's charges.
	release *edgev1.Release
	limit   *edgev1.Limit
	cap     terms.Cap
	period  period.Period
	place   place
	posting edgev1.Posting
	subject table.ID // Of a local counter.
	cost    amount.Amount

	// What judging found.
	verdict verdict
	known   bool
	level   amount.Amount // Net of grants, so that it compares with cap.
	detail  entry.Detail
	resetIn time.Duration
	retryIn time.Duration

	// open is true from admission until the claim is settled.
	open bool
}

// listClaims lists what the request charges, releases, and shows in its response.
func (r *Request) listClaims() {
	route, who := r.call.Route(), r.overrides()
	r.claims = r.claims[:r.guarded]
	for i, charge := range route.Charges {
		switch {
		case r.claimed(int(charge.Limit)):
		case r.faulted:
			r.addClaims(claim{index: int(charge.Limit), charge: uncharged}, who)
		default:
			r.addClaims(claim{index: int(charge.Limit), charge: i, cost: r.costs[i]}, who)
		}
	}
	for _, release := range route.Releases {
		r.addClaims(claim{index: int(release.Limit), charge: uncharged, release: release}, who)
	}
	for _, index := range r.rules.renderer.Shown(r.call.RouteIndex()) {
		r.show(index, who)
	}
	for index := range r.rules.policy.Limits {
		if route.Access == edgev1.Access_ACCESS_USAGE {
			r.show(index, who)
		}
	}
}

func (r *Request) show(index int, who terms.Caller) {
	if !r.claimed(index) {
		r.addClaims(claim{index: index, charge: uncharged}, who)
	}
}

func (r *Request) claimed(index int) bool {
	for i := range r.claims {
		if r.claims[i].index == index {
			return true
		}
	}
	return false
}

// addClaims adds a claim on each counter that a limit has for this caller.
func (r *Request) addClaims(c claim, who terms.Caller) {
	c.limit = r.rules.policy.Limits[c.index]
	if c.limit.Base.Per == edgev1.Per_PER_IP {
		caps, _ := terms.Caps(c.limit, c.limit.Base, terms.Caller{})
		c.cap, c.period, c.subject = caps[0], period.At(c.limit, 0, 0, r.nowUS), network(r.stream.Address())
		c.place = r.placeOf(&c)
		r.claims = append(r.claims, c)
		return
	}
	if r.plan == nil {
		return
	}
	c.period = r.w.periods.at(c.index, c.limit, r.w.account.AnchorUS, r.w.account.RenewedUS, r.nowUS)
	caps, count := terms.Caps(c.limit, r.plan.Terms[c.index], who)
	for i, bound := range caps[:count] {
		c.cap, c.subject = bound, r.ids[holderOf(bound)]
		if count == 2 {
			c.posting = [2]edgev1.Posting{edgev1.Posting_POSTING_ACCOUNT, edgev1.Posting_POSTING_KEY}[i]
		}
		c.place = r.placeOf(&c)
		r.claims = append(r.claims, c)
	}
}

func holderOf(bound terms.Cap) place {
	if bound.OnKey {
		return onKey
	}
	return onAccount
}

func (r *Request) placeOf(c *claim) place {
	switch {
	case c.inLedger():
		return holderOf(c.cap)
	case c.cap.Max <= 0:
		return nowhere
	case c.limit.Local || c.limit.Shadow:
		// A rate limit that refuses nothing is not worth a round trip.
		return onProxy
	}
	return holderOf(c.cap)
}

func (c *claim) inLedger() bool {
	return !c.limit.Local && (c.limit.Kind == edgev1.Kind_KIND_QUOTA || c.limit.Kind == edgev1.Kind_KIND_GAUGE)
}

// overrides reads the caller's overrides from the entries in the worker's slots.
func (r *Request) overrides() terms.Caller {
	if r.plan == nil {
		return terms.Caller{}
	}
	who := terms.Caller{HasKey: r.key != 0, AccountOverrides: r.w.account.overrides.of(&r.w.account.Entry)}
	if who.HasKey {
		who.KeyOverrides = r.w.key.overrides.of(&r.w.key.Entry)
	}
	return who
}

// overrideList lends an entry's overrides the form that terms reads.
type overrideList []*edgev1.Override

func (l *overrideList) of(e *entry.Entry) []*edgev1.Override {
	for i, override := range e.Overrides {
		if i == len(*l) {
			*l = append(*l, &edgev1.Override{})
		}
		(*l)[i].Limit, (*l)[i].Max = override.Limit, override.Max
	}
	return (*l)[:len(e.Overrides)]
}

func (w *Worker) slotAt(where place) *slot {
	if where == onKey {
		return &w.key
	}
	return &w.account
}

func (r *Request) localCounters(c *claim) (*local.Counters, local.Use) {
	use := local.Use{Subject: c.subject, Limit: c.limit, Cap: c.cap, StartUS: c.period.StartUS, Left: timeLeft(c.period, r.nowUS)}
	if c.limit.Base.Per == edgev1.Per_PER_IP {
		return r.w.addresses, use
	}
	return r.w.callers, use
}

func timeLeft(p period.Period, nowUS int64) time.Duration {
	return time.Duration(min(p.EndUS-nowUS, math.MaxInt64/1000)) * time.Microsecond
}

func (c *claim) resets() bool { return c.period.EndUS != math.MaxInt64 }

func (r *Request) chargeOf(c *claim) *edgev1.Charge { return r.call.Route().Charges[c.charge] }

// hasAllowance is false for a limit that is unlimited or not in the plan. A soft cap of 0 has an empty one.
func (c *claim) hasAllowance() bool {
	return c.cap.Max != terms.Unlimited && (c.cap.Max > 0 || c.cap.Soft)
}

// bounded reports whether the claim can exceed a cap at all.
func (c *claim) bounded() bool {
	return c.charge != uncharged && c.cap.Max != terms.Unlimited && !c.cap.Soft
}

// enforced reports whether exceeding it is refused.
func (r *Request) enforced(c *claim) bool { return c.bounded() && !c.limit.Shadow && !r.internal }

// costsLater reports whether the claim's cost is not yet its whole cost.
func (r *Request) costsLater(c *claim) bool {
	if c.charge == uncharged || r.chargeOf(c).Final == nil {
		return false
	}
	return !r.chargeOf(c).Upload || r.upgrade || r.length < 0 && !r.ended || c.open
}

// need is the balance that admission takes: some, if the cost comes later.
func (r *Request) need(c *claim) amount.Amount {
	if c.cost == 0 && r.costsLater(c) {
		return 1
	}
	return c.cost
}

// settlesLater reports whether admission only reserves.
func (r *Request) settlesLater(c *claim) bool {
	if c.charge == uncharged {
		return c.release != nil
	}
	return c.limit.OnSuccess || c.limit.Kind == edgev1.Kind_KIND_IN_FLIGHT || r.costsLater(c)
}
