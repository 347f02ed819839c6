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

// Overrides are maximums by limit name: an amount, terms.Unlimited, or zero. One value's, under
// a limit that counts by value, is named LIMIT[VALUE], and a soft cap's ceiling LIMIT.ceiling.
type Overrides = map[string]amount.Amount

// Overrides names an account's or key's overrides, but for its Prices.
func (p *Policy) Overrides(overrides []*edgev1.Override) Overrides {
	named := make(Overrides, len(overrides))
	for _, override := range overrides {
		if !isPrice(override) {
			named[cmp.Or(override.Name, p.Name(override.Limit))] = amount.Amount(override.Max)
		}
	}
	return named
}

// ValueOverride names the override of one value.
func ValueOverride(limit, value string) string { return limit + "[" + value + "]" }

// The parts of a limit's terms that an override can replace.
const (
	ofMaximum = iota
	ofValue
	ofCeiling
	ofPrice
)

// overrideName is an override's name in its parts.
type overrideName struct {
	limit, value string
	part         int
}

func parseOverride(name string) overrideName {
	if rest, closed := strings.CutSuffix(name, "]"); closed && strings.Contains(rest, "[") {
		limit, value, _ := strings.Cut(rest, "[")
		return overrideName{limit, value, ofValue}
	}
	if limit, found := strings.CutSuffix(name, ".ceiling"); found {
		return overrideName{limit: limit, part: ofCeiling}
	}
	if limit, found := strings.CutSuffix(name, ".price"); found {
		return overrideName{limit: limit, part: ofPrice}
	}
	return overrideName{limit: name}
}

func (n overrideName) id() uint64 {
	switch n.part {
	case ofValue:
		return uint64(owner.OfValue(terms.ID(n.limit), n.value))
	case ofCeiling:
		return terms.CeilingID(terms.ID(n.limit))
	case ofPrice:
		return terms.ID(n.limit + ".price")
	}
	return terms.ID(n.limit)
}

// overridable finds the limit that an override names, if an account, or else a key, can have that override.
func (p *Policy) overridable(name string, ofKey bool) (*edgev1.Limit, error) {
	n := parseOverride(name)
	limit, err := p.limitNamed(n.limit)
	switch {
	case err != nil:
		return nil, err
	case limit.By == "" && n.part == ofValue:
		return nil, refuse(Invalid, `limit %q has no "by", so it has no values to override`, n.limit)
	case limit.By == "" && !admission.IsTallied(limit):
		return nil, refuse(Invalid, "limit %q counts %s, so no account or key can override it", n.limit, countedFor(limit))
	case n.part >= ofCeiling && (limit.Kind != edgev1.Kind_KIND_QUOTA || limit.By != ""):
		return nil, refuse(Invalid, "limit %q has no overage, so it has no ceiling or price", n.limit)
	case ofKey && (limit.By != "" || n.part != ofMaximum):
		return nil, refuse(Invalid, "a key cannot override %q; override it on the account", name)
	}
	return limit, checkText("the value", n.value, owner.MaxValueBytes)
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
		before, id := len(edited), parseOverride(name).id()
		edited = slices.DeleteFunc(edited, func(o *edgev1.Override) bool { return o.Limit == id })
		return len(edited) < before
	}
	for _, name := range unset {
		if _, both := set[name]; both {
			return nil, refuse(Invalid, "the override of %q is both set and unset", name)
		}
		// An override can be removed even after its limit has left the policy.
		if _, err := p.limitNamed(parseOverride(name).limit); !remove(name) && err != nil {
			return nil, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		limit, err := p.overridable(name, ofKey)
		switch {
		case err != nil:
			return nil, err
		case parseOverride(name).part == ofPrice:
			return nil, refuse(Invalid, "%q is a price, and only an account has one", name)
		case set[name] < 0 && set[name] != terms.Unlimited:
			return nil, refuse(Invalid, "the maximum of %q is negative", name)
		case isRate(limit.Kind) && set[name] > terms.MaxRate:
			return nil, refuse(Invalid, "%q is a rate limit, and counts exactly up to %s; write unlimited for more", name, terms.MaxRate)
		}
		remove(name)
		override := &edgev1.Override{Limit: parseOverride(name).id(), Max: int64(set[name])}
		if name != limit.Name {
			override.Name = name
		}
		edited = append(edited, override)
	}
	if count := len(slices.DeleteFunc(slices.Clone(edited), func(o *edgev1.Override) bool { return parseOverride(o.Name).part != ofValue })); count > maxValueOverrides {
		return nil, refuse(Invalid, "an account can override %d single values at most, and this would make %d", maxValueOverrides, count)
	}
	return sortOverrides(edited), nil
}

func sortOverrides(overrides []*edgev1.Override) []*edgev1.Override {
	slices.SortFunc(overrides, func(a, b *edgev1.Override) int { return cmp.Compare(a.Limit, b.Limit) })
	return overrides
}

// forProxies leaves out prices and the names of overrides, which a proxy has no use for and which would make its answers large.
func forProxies(account *edgev1.Account) *edgev1.Account {
	if !slices.ContainsFunc(account.GetOverrides(), func(o *edgev1.Override) bool { return o.Name != "" }) {
		return account
	}
	account = Account{Account: account}.clone().Account
	account.Overrides = slices.DeleteFunc(account.Overrides, isPrice)
	for i, override := range account.Overrides {
		account.Overrides[i] = &edgev1.Override{Limit: override.Limit, Max: override.Max}
	}
	return account
}
