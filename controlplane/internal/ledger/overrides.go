package ledger

import (
	"cmp"
	"maps"
	"slices"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Overrides are maximums by limit name: an amount, terms.Unlimited, or zero.
type Overrides = map[string]amount.Amount

// Overrides names the limits in an account's or key's overrides.
func (p *Policy) Overrides(overrides []*edgev1.Override) Overrides {
	named := make(Overrides, len(overrides))
	for _, override := range overrides {
		named[p.Name(override.Limit)] = amount.Amount(override.Max)
	}
	return named
}

// editOverrides returns a changed copy of a list of overrides, in a fixed order.
func (p *Policy) editOverrides(old []*edgev1.Override, set Overrides, unset []string) ([]*edgev1.Override, error) {
	edited := slices.Clone(old)
	remove := func(id uint64) (found bool) {
		before := len(edited)
		edited = slices.DeleteFunc(edited, func(o *edgev1.Override) bool { return o.Limit == id })
		return len(edited) < before
	}
	for _, name := range unset {
		if _, both := set[name]; both {
			return nil, refuse(Invalid, "the override of %q is both set and unset", name)
		}
		// An override can be removed even after its limit has left the policy.
		if _, err := p.limitNamed(name); !remove(terms.ID(name)) && err != nil {
			return nil, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		limit, err := p.limitNamed(name)
		switch {
		case err != nil:
			return nil, err
		case perIP(limit):
			return nil, refuse(Invalid, "limit %q counts per IP address, so no account or key can override it", name)
		case set[name] < 0 && set[name] != terms.Unlimited:
			return nil, refuse(Invalid, "the maximum of %q is negative", name)
		case isRate(limit.Kind) && set[name] > terms.MaxRate:
			return nil, refuse(Invalid, "%q is a rate limit, and counts exactly up to %s; write unlimited for more", name, terms.MaxRate)
		}
		remove(limit.Id)
		edited = append(edited, &edgev1.Override{Limit: limit.Id, Max: int64(set[name])})
	}
	slices.SortFunc(edited, func(a, b *edgev1.Override) int { return cmp.Compare(a.Limit, b.Limit) })
	return edited, nil
}
