package admission

import (
	"math"
	"time"

	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// Scope says who keeps a counter.
type Scope uint8

const (
	// Leased counters are the control plane's, and a proxy spends a lease of them.
	Leased Scope = iota
	// Local counters are each proxy's own.
	Local
	// Uncounted is a limit that is not billed, and is unlimited or not in the plan, so nobody counts it.
	Uncounted
)

// Check is what a request wants of one counter: to charge it, to release holds
// from it, or only to show it in the response.
type Check struct {
	Limit *edgev1.Limit
	// LimitIndex is the limit's place in the policy.
	LimitIndex int
	// At most one of Charge and Release is set.
	Charge      *edgev1.Charge
	chargeIndex int
	Release     *edgev1.Release

	// Owner is whose counter it is. It means nothing if the limit is per IP.
	Owner owner.ID
	// Value is the owner's text, if the limit counts by value.
	Value   string
	Scope   Scope
	Cap     terms.Cap
	Period  period.Period
	Posting edgev1.Posting

	// Cost is what admission takes, and in the end what was charged.
	Cost amount.Amount
	// Need is the room that admission requires: the cost, or some room if the cost is not known yet.
	Need amount.Amount
	// Enforced is true if the request is refused when the cap has no room.
	Enforced bool
	// Deferred is true if admission only reserves, and the response decides.
	Deferred bool
	// HoldRoom is how many of a gauge's holds the request is expected to take or release.
	HoldRoom int
	// Open is true for a deferred check from admission until it is settled.
	Open bool

	// ConfirmedAt is for whoever keeps a local counter: when the request last showed that it is alive.
	ConfirmedAt time.Duration

	Verdict Verdict
	// reservedElsewhere is true if the check is Refused because other proxies keep what it needs.
	reservedElsewhere bool
	Reading
}

// Reading is how a counter stands, as far as one proxy knows.
type Reading struct {
	Known bool
	// Level is what is in use, less Granted, so that it compares with the cap.
	Level, Granted amount.Amount
	// CeilingShift makes the cap's ceiling compare with Level.
	CeilingShift amount.Amount
	// Uncovered is the part of Granted that is no allowance, and is only there so that Level gives what remains.
	Uncovered amount.Amount
	// Credits are as of the last receipt.
	Credits render.Credits
	// Reserved is the part of Level that this proxy's running requests have reserved, and may give back.
	Reserved amount.Amount
	// TooManyValues is true for a new value of an account that has as many as it may.
	TooManyValues bool
	// MovedPeriod is set if a change of anchor or cycle has made the control plane's period differ from the check's.
	MovedPeriod period.Period
	// A bucket is full, or a window loses its oldest use, after ResetIn. Either has room after RetryIn.
	ResetIn, RetryIn time.Duration
}

// CheckIP lists the per-IP limits whose cost is known before the caller is, and
// reports whether there are any. They are charged first, so that they count
// attempts which a later step refuses. Call KeepChecks when that is done.
func (r *Request) CheckIP() bool {
	r.Checks = r.Checks[:0]
	for i, charge := range r.Call.Route().Charges {
		if r.Rules.Policy.Limits[charge.Limit].Base.Per != edgev1.Per_PER_IP {
			continue
		}
		if cost, known := r.Call.FixedCost(i); known {
			r.addChecks(int(charge.Limit), i, cost, nil)
		}
	}
	return len(r.Checks) > 0
}

// KeepChecks notes that the listed checks are charged, so that later steps leave them alone.
func (r *Request) KeepChecks() { r.taken = len(r.Checks) }

// Kept gives the checks that were charged before the caller was known.
func (r *Request) Kept() []Check { return r.Checks[:r.taken] }

// Pending gives the other checks.
func (r *Request) Pending() []Check { return r.Checks[r.taken:] }

// DropChecks forgets all checks, for a request that was not admitted.
func (r *Request) DropChecks() { r.Checks, r.taken = r.Checks[:0], 0 }

// CheckAll lists the rest of what the request charges, releases and shows, in
// place of any earlier list. A request with a fault only shows its limits.
func (r *Request) CheckAll(nowUS int64) {
	route := r.Call.Route()
	r.Checks, r.NowUS, r.HasOtherOwners = r.Kept(), nowUS, false
	for i, charge := range route.Charges {
		if index := int(charge.Limit); r.faulted {
			r.show(index)
		} else if !r.listed(index) {
			r.addChecks(index, i, r.costs[i], nil)
		}
	}
	for _, release := range route.Releases {
		r.addChecks(int(release.Limit), noCharge, 0, release)
	}
	for _, index := range r.Rules.Renderer.Shown(r.Call.RouteIndex()) {
		r.show(index)
	}
	if r.AsksUsage() {
		for index := range r.Rules.Policy.Limits {
			r.show(index)
		}
	}
}

func (r *Request) show(index int) {
	if !r.listed(index) {
		r.addChecks(index, noCharge, 0, nil)
	}
}

func (r *Request) listed(index int) bool {
	for i := range r.Checks {
		if r.Checks[i].LimitIndex == index {
			return true
		}
	}
	return false
}

// noCharge stands for the place among the route's charges of a check that has none.
const noCharge = -1

// addChecks adds a check on each counter that a limit has for this caller.
func (r *Request) addChecks(index, charge int, cost amount.Amount, release *edgev1.Release) {
	limit, caller := r.Rules.Policy.Limits[index], &r.Caller
	planTerms, perIP := limit.Base, limit.Base.Per == edgev1.Per_PER_IP
	var who terms.Caller
	var open period.Period
	switch global := limit.Base.Per == edgev1.Per_PER_GLOBAL; {
	case perIP && r.IsOptional() && !r.Stranger:
		return
	// A value is known only where it is charged, and a global limit is no customer's business.
	case (global || limit.By != "") && charge == noCharge:
		return
	case perIP || global:
		open = r.Rules.periods.at(index, limit, 0, 0, r.NowUS)
	case caller.Plan == nil:
		return
	default:
		planTerms, open = caller.Plan.Terms[index], r.Rules.periods.at(index, limit, caller.AnchorUS, caller.RenewedUS, r.NowUS)
		who.HasKey, who.AccountOverrides, who.KeyOverrides = caller.Owner.IsKey(), caller.AccountOverrides, caller.KeyOverrides
	}
	caps, count := terms.Caps(limit, planTerms, who)
	if limit.By != "" {
		count = 1
	}
	for i := range count {
		r.Checks = append(r.Checks, Check{})
		c := &r.Checks[len(r.Checks)-1]
		c.Limit, c.LimitIndex, c.Cap, c.Period, c.Cost, c.Release = limit, index, caps[i], open, cost, release
		if charge != noCharge {
			c.Charge, c.chargeIndex = r.Call.Route().Charges[charge], charge
		}
		switch {
		case limit.By != "":
			c.Value, c.Owner, r.HasOtherOwners = r.values[charge], owner.OfValue(limit.Id, r.values[charge]), true
			c.Cap = ValueCap(limit, planTerms, who.AccountOverrides, c.Owner)
		case planTerms.Per == edgev1.Per_PER_GLOBAL:
			c.Owner, r.HasOtherOwners = owner.Global, true
		case c.Cap.OnKey || planTerms.Per == edgev1.Per_PER_KEY:
			c.Owner = caller.Owner
		}
		if count == 2 {
			c.Posting = [2]edgev1.Posting{edgev1.Posting_POSTING_ACCOUNT, edgev1.Posting_POSTING_KEY}[i]
		}
		r.complete(c)
	}
}

// complete fills in what follows from a check's limit and cap.
func (r *Request) complete(c *Check) {
	costsLater := c.Charge != nil && c.Charge.Final != nil && !r.Call.IsFree(c.chargeIndex) &&
		(!c.Charge.Upload || r.Head.upgrade || r.Head.length < 0 && !r.Body.Ended)
	if c.Need = c.Cost; c.Cost == 0 && costsLater {
		c.Need = 1
	}
	c.Deferred = c.Release != nil ||
		c.Charge != nil && (c.Limit.OnSuccess || c.Limit.Kind == edgev1.Kind_KIND_IN_FLIGHT || costsLater || c.pricesOutcomes())
	c.Enforced = c.bounded() && !c.Limit.Shadow && !r.Caller.Internal
	if c.Scope = r.scope(c); c.Deferred && c.Limit.Kind == edgev1.Kind_KIND_GAUGE {
		c.HoldRoom = r.expectedHolds(c)
		r.checkHoldCount(c)
	}
}

func (c *Check) pricesOutcomes() bool {
	return c.Charge.ClientLeft != nil || c.Charge.UpstreamFailed != nil
}

func (r *Request) scope(c *Check) Scope {
	// A value that an override has freed is still counted, since it is likely among the busiest.
	freed := c.IsValue() && c.Cap.Max == terms.Unlimited && amount.Amount(r.Caller.Plan.Terms[c.LimitIndex].Max) != terms.Unlimited
	switch kind := c.Limit.Kind; {
	case !c.Limit.Local && (kind == edgev1.Kind_KIND_QUOTA || kind == edgev1.Kind_KIND_GAUGE) && (c.Cap.Max > 0 || IsTallied(c.Limit) || freed):
		return Leased
	case c.Cap.Max <= 0:
		return Uncounted
	case c.Limit.Local || c.Limit.Shadow:
		// A rate limit that refuses nothing is not worth a round trip.
		return Local
	}
	return Leased
}

// PerIP reports whether the counter is the client address's.
func (c *Check) PerIP() bool { return c.Limit.Base.Per == edgev1.Per_PER_IP }

// bounded reports whether the check can exceed a cap at all.
func (c *Check) bounded() bool { return c.Charge != nil && c.Cap.Stops() }

// Overflows reports whether the cap, as last read, has no room for an amount.
func (c *Check) Overflows(extra amount.Amount) bool { return c.Level.Plus(extra) > c.stop() }

// stop is the Level beyond which a bounded check is refused.
func (c *Check) stop() amount.Amount {
	if c.Cap.Ceiling > 0 {
		return c.Cap.Ceiling.Plus(c.CeilingShift)
	}
	return c.Cap.Capacity
}

// blockedByReservations reports whether the check would fit if running requests gave back what they have reserved.
func (c *Check) blockedByReservations() bool {
	return c.reservedElsewhere || isRefundable(c.Limit) && c.Overflows(c.Need) && !c.Overflows(c.Need-c.Reserved)
}

func (c *Check) resets() bool { return c.Period.EndUS != math.MaxInt64 }

// TimeLeft is how long a period has yet to run.
func TimeLeft(p period.Period, nowUS int64) time.Duration {
	return time.Duration(min(p.EndUS-nowUS, math.MaxInt64/1000)) * time.Microsecond
}
