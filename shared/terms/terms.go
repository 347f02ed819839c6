// Package terms works out which caps bind a caller, from its plan and overrides.
package terms

import (
	"hash/fnv"
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Unlimited is the maximum of a limit that counts and never refuses.
const Unlimited amount.Amount = -1

// MaxRate is the most that a rate limit's maximum or burst can be. It keeps use plus
// leases below 2^53 millionths, up to which Redis counts exactly.
const MaxRate = 4_000_000_000 * amount.One

// Cap bounds one counter.
type Cap struct {
	// Max is Unlimited, zero for "not in this plan", or the bound. A bucket
	// regains Max in each span.
	Max amount.Amount
	// Capacity is the most that can be taken at once: a bucket's burst, and otherwise Max.
	Capacity amount.Amount
	// Soft is true when use beyond Max is billed and not refused.
	Soft bool
	// OnKey is true for a key's own counter, and false for the account's.
	OnKey bool
	// Prepaid is true when use stops once Max and the account's credits are spent.
	Prepaid bool
	// Ceiling is where a soft cap stops, or zero. It is never below Max.
	Ceiling amount.Amount
}

// HasAllowance is false for a limit that is unlimited or not in the plan. A soft or prepaid cap of 0 has an empty one.
func (c Cap) HasAllowance() bool { return c.Max != Unlimited && (c.Max > 0 || c.Soft || c.Prepaid) }

// Excludes reports whether the limit is not in the plan.
func (c Cap) Excludes() bool { return c.Max == 0 && !c.Soft && !c.Prepaid }

// Stops reports whether there is any use that the cap refuses.
func (c Cap) Stops() bool { return c.Max != Unlimited && (!c.Soft || c.Ceiling > 0) }

// Mode is the policy's word for the cap: hard, soft or prepaid.
func (c Cap) Mode() string {
	switch {
	case c.Soft:
		return "soft"
	case c.Prepaid:
		return "prepaid"
	}
	return "hard"
}

// CeilingID is the id under which an account overrides a limit's ceiling.
func CeilingID(limit uint64) uint64 { return ^limit }

// RefillTime is how long a bucket takes to regain an amount. It stops at a century,
// so that adding it to a time cannot overflow.
func (c Cap) RefillTime(limit *edgev1.Limit, missing amount.Amount) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	if missing <= 0 || c.Max <= 0 {
		return 0
	}
	span := time.Duration(limit.SpanUs) * time.Microsecond
	return min(time.Duration(amount.MulDivCeil(int64(missing), int64(span), int64(c.Max))), century)
}

// Caller is as much of an account and its key as decides its caps.
type Caller struct {
	AccountOverrides []*edgev1.Override
	KeyOverrides     []*edgev1.Override
	// HasKey is false for a caller named by a claim or a trusted header. Its per-key
	// caps are not OnKey, since all such callers of an account share one counter.
	HasKey bool
}

// Caps returns the cap that a plan's terms for a limit put on a caller. A key's
// override on a per-account limit adds a second, hard cap on that key, and then
// both must hold.
func Caps(limit *edgev1.Limit, plan *edgev1.Terms, caller Caller) (caps [2]Cap, count int) {
	main := Cap{Soft: plan.Soft, Prepaid: plan.Prepaid, OnKey: plan.Per == edgev1.Per_PER_KEY && caller.HasKey}
	main.setMax(amount.Amount(plan.Max), plan)
	if maximum, ok := override(caller.AccountOverrides, limit.Id); ok {
		main.override(maximum, plan)
	}
	maximum, ok := override(caller.KeyOverrides, limit.Id)
	if ok && main.OnKey {
		main.override(maximum, plan)
	}
	if main.Soft {
		main.setCeiling(limit, plan, caller.AccountOverrides)
	}
	if ok && !main.OnKey && maximum != Unlimited {
		extra := Cap{OnKey: true}
		extra.setMax(maximum, plan)
		return [2]Cap{main, extra}, 2
	}
	return [2]Cap{main}, 1
}

// override replaces the maximum. Zero shuts the caller out, even of a soft cap,
// where it would otherwise bill all use.
func (c *Cap) override(maximum amount.Amount, plan *edgev1.Terms) {
	c.setMax(maximum, plan)
	c.Soft, c.Prepaid = plan.Soft && maximum != 0, plan.Prepaid && maximum != 0
}

func (c *Cap) setCeiling(limit *edgev1.Limit, plan *edgev1.Terms, overrides []*edgev1.Override) {
	ceiling, overridden := override(overrides, CeilingID(limit.Id))
	if !overridden {
		ceiling = amount.Amount(plan.Ceiling)
	}
	if ceiling > 0 && c.Max != Unlimited {
		c.Ceiling = max(ceiling, c.Max)
	}
}

// setMax scales a bucket's burst with its rate, so that an override keeps the
// shape that the plan gave it, as far as MaxRate.
func (c *Cap) setMax(maximum amount.Amount, plan *edgev1.Terms) {
	c.Max, c.Capacity = maximum, maximum
	if plan.Burst > 0 && plan.Max > 0 && maximum > 0 {
		scaled := amount.Amount(amount.MulDivCeil(plan.Burst, int64(maximum), plan.Max))
		c.Capacity = max(min(scaled, MaxRate), min(amount.One, amount.Amount(plan.Burst)))
	}
}

func override(overrides []*edgev1.Override, limit uint64) (amount.Amount, bool) {
	for _, candidate := range overrides {
		if candidate.Limit == limit {
			return amount.Amount(candidate.Max), true
		}
	}
	return 0, false
}

// Plan finds a plan by name, or returns nil.
func Plan(policy *edgev1.Policy, name string) *edgev1.Plan {
	for _, plan := range policy.Plans {
		if plan.Name == name {
			return plan
		}
	}
	return nil
}

// IsSuccess reports whether a response's status is one that `charge_on: success` charges.
func IsSuccess(policy *edgev1.Policy, status int) bool {
	return slices.ContainsFunc(policy.Success, func(r *edgev1.StatusRange) bool {
		return int(r.First) <= status && status <= int(r.Last)
	})
}

// ID is the number by which a limit's or a route's name travels.
func ID(name string) uint64 {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(name)) // A hash's Write cannot fail.
	return hash.Sum64()
}
