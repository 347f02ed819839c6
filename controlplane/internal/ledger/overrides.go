package ledger

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// maxValueOverrides keeps small the account's terms, which every one of its requests reads.
const maxValueOverrides = 200

// Overrides are maximums by limit name: an amount, terms.Unlimited, or zero.
// The name of one value's, under a limit that counts by value, is LIMIT[VALUE].
type Overrides = map[string]amount.Amount

// Overrides names the limits in an account's or key's overrides.
func (p *Policy) Overrides(overrides []*edgev1.Override) Overrides {
	named := make(Overrides, len(overrides))
	for _, override := range overrides {
		named[cmp.Or(override.Name, p.Name(override.Limit))] = amount.Amount(override.Max)
	}
	return named
}

// ValueOverride names the override of one value.
func ValueOverride(limit, value string) string { return limit + "[" + value + "]" }

func splitOverride(name string) (limit, value string, ofValue bool) {
	if rest, closed := strings.CutSuffix(name, "]"); closed && strings.Contains(rest, "[") {
		return strings.Cut(rest, "[")
	}
	return name, "", false
}

func overrideID(name string) uint64 {
	if limit, value, ofValue := splitOverride(name); ofValue {
		return uint64(owner.OfValue(terms.ID(limit), value))
	}
	return terms.ID(name)
}

// overridable finds the limit that an override names, if an account, or else a key, can have that override.
func (p *Policy) overridable(name string, ofKey bool) (*edgev1.Limit, error) {
	limitName, value, ofValue := splitOverride(name)
	limit, err := p.limitNamed(limitName)
	switch {
	case err != nil:
		return nil, err
	case limit.By == "" && ofValue:
		return nil, refuse(Invalid, `limit %q has no "by", so it has no values to override`, limitName)
	case limit.By == "" && !admission.IsTallied(limit):
		return nil, refuse(Invalid, "limit %q counts %s, so no account or key can override it", limitName, countedFor(limit))
	case limit.By != "" && ofKey:
		return nil, refuse(Invalid, "limit %q counts by value inside each account, so override it on the account", limitName)
	}
	return limit, checkText("the value", value, owner.MaxValueBytes)
}

// overridesInForce leaves out those that a later policy has made void, which an import would refuse.
func (p *Policy) overridesInForce(overrides []*edgev1.Override, ofKey bool) Overrides {
	named := p.Overrides(overrides)
	maps.DeleteFunc(named, func(name string, _ amount.Amount) bool {
		_, err := p.overridable(name, ofKey)
		return err != nil
	})
	return named
}

// editOverrides returns a changed copy of a list of overrides, in a fixed order.
func (p *Policy) editOverrides(old []*edgev1.Override, set Overrides, unset []string, ofKey bool) ([]*edgev1.Override, error) {
	edited := slices.Clone(old)
	remove := func(name string) (found bool) {
		before, id := len(edited), overrideID(name)
		edited = slices.DeleteFunc(edited, func(o *edgev1.Override) bool { return o.Limit == id })
		return len(edited) < before
	}
	for _, name := range unset {
		if _, both := set[name]; both {
			return nil, refuse(Invalid, "the override of %q is both set and unset", name)
		}
		// An override can be removed even after its limit has left the policy.
		limitName, _, _ := splitOverride(name)
		if _, err := p.limitNamed(limitName); !remove(name) && err != nil {
			return nil, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		limit, err := p.overridable(name, ofKey)
		switch {
		case err != nil:
			return nil, err
		case set[name] < 0 && set[name] != terms.Unlimited:
			return nil, refuse(Invalid, "the maximum of %q is negative", name)
		case isRate(limit.Kind) && set[name] > terms.MaxRate:
			return nil, refuse(Invalid, "%q is a rate limit, and counts exactly up to %s; write unlimited for more", name, terms.MaxRate)
		}
		remove(name)
		override := &edgev1.Override{Limit: overrideID(name), Max: int64(set[name])}
		if name != limit.Name {
			override.Name = name
		}
		edited = append(edited, override)
	}
	if count := len(slices.DeleteFunc(slices.Clone(edited), isOfLimit)); count > maxValueOverrides {
		return nil, refuse(Invalid, "an account can override %d single values at most, and this would make %d", maxValueOverrides, count)
	}
	slices.SortFunc(edited, func(a, b *edgev1.Override) int { return cmp.Compare(a.Limit, b.Limit) })
	return edited, nil
}

func isOfLimit(o *edgev1.Override) bool { return o.Name == "" }

// forProxies leaves out the names of overridden values, which a proxy has no use for and which would make its answers large.
func forProxies(account *edgev1.Account) *edgev1.Account {
	if !slices.ContainsFunc(account.GetOverrides(), func(o *edgev1.Override) bool { return !isOfLimit(o) }) {
		return account
	}
	account = Account{Account: account}.clone().Account
	for i, override := range account.Overrides {
		account.Overrides[i] = &edgev1.Override{Limit: override.Limit, Max: override.Max}
	}
	return account
}
