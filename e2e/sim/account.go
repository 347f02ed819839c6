package sim

import (
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// account is what the audit knows of a customer.
type account struct {
	id        string
	keys      []*key
	standings []*standing
	// seated are the holds that the upstream has made and nobody has set out to release.
	seated    []*visit
	credits   []credit
	scheduled *scheduledMove
	// versions has the version of each standing, as far as it has been asked for.
	versions []int
	// These are of the trial's funded quota.
	wallet     *wallet
	recordings []*recording
}

type key struct {
	id uint64
	// secrets ends with the current one.
	secrets []*secret
}

type secret struct {
	text string
	// first is the number of the standing that it came with.
	first int
}

// standing is one version of an account and its keys.
type standing struct {
	from                time.Duration
	number              int
	plan                string
	suspended           bool
	anchorUS, renewedUS int64
	// overrides has the account's own under a nil key.
	overrides              map[keyLimit]amount.Amount
	ofValues               map[valueLimit]amount.Amount
	ownCeilings, ownPrices map[*limit]amount.Amount
	// adjustments counts grants, refunds, and lots bought or expired.
	adjustments int
	revoked     []*key
	// These have the keys that expire, and the secrets that a rotation has replaced, with the times when they end.
	expiries map[*key]time.Duration
	graces   map[*secret]time.Duration
}

func firstStanding(plan string, anchorUS int64) *standing {
	return &standing{
		plan: plan, anchorUS: anchorUS, overrides: map[keyLimit]amount.Amount{}, ofValues: map[valueLimit]amount.Amount{},
		ownCeilings: map[*limit]amount.Amount{}, ownPrices: map[*limit]amount.Amount{},
		expiries: map[*key]time.Duration{}, graces: map[*secret]time.Duration{},
	}
}

type valueLimit struct {
	value string
	limit *limit
}

type keyLimit struct {
	key   *key
	limit *limit
}

func (s *standing) since() time.Duration { return s.from }

// revise adds a copy of the latest standing, for the caller to change.
func (a *account) revise(now time.Duration) *standing {
	next := *latest(a.standings)
	next.from, next.overrides, next.revoked = now, maps.Clone(next.overrides), slices.Clone(next.revoked)
	next.ofValues, next.expiries, next.graces = maps.Clone(next.ofValues), maps.Clone(next.expiries), maps.Clone(next.graces)
	next.ownCeilings, next.ownPrices = maps.Clone(next.ownCeilings), maps.Clone(next.ownPrices)
	next.number++
	a.standings = append(a.standings, &next)
	return &next
}

// versionOf is the number that the ledger gives a standing. Only a change that makes a difference raises it.
func (a *account) versionOf(s *standing) int {
	if a.versions == nil {
		a.versions = []int{1}
	}
	for i := len(a.versions); i <= s.number; i++ {
		old, next, version := *a.standings[i-1], *a.standings[i], latest(a.versions)
		if old.from, old.number = next.from, next.number; !reflect.DeepEqual(old, next) {
			version++
		}
		a.versions = append(a.versions, version)
	}
	return a.versions[s.number]
}

func (a *account) version() int { return a.versionOf(latest(a.standings)) }

func (a *account) standingOf(version int) *standing {
	return a.standings[slices.IndexFunc(a.standings, func(s *standing) bool { return a.versionOf(s) >= version })]
}

func latest[T any](versions []T) T { return versions[len(versions)-1] }

// inForce returns the versions that held at some time from one moment to another.
func inForce[T interface{ since() time.Duration }](versions []T, from, to time.Duration) []T {
	for len(versions) > 1 && versions[1].since() < from {
		versions = versions[1:]
	}
	for len(versions) > 1 && latest(versions).since() > to {
		versions = versions[:len(versions)-1]
	}
	return versions
}

// ceiling is a cap on one counter. It is worked out apart from package terms, as a check on it.
type ceiling struct {
	max  amount.Amount
	hard bool
	// credited is the room that grants and refunds have made. It is set by visit.anyTerms.
	credited bounds
	// onKey is true for a key's counter, and extra if the account's has a cap as well.
	onKey, extra bool
}

// ceilings returns the plan's cap on a caller, then its key's extra one if it has that.
func ceilings(e *edition, s *standing, v *visit, l *limit) []ceiling {
	k := v.key
	if maximum, set := s.ofValues[valueLimit{v.value(l), l}]; set {
		return []ceiling{{max: maximum, hard: true}}
	}
	switch {
	case l.perIP:
		return []ceiling{{max: knocksMax, hard: true}}
	case l.funded:
		o := offerUnder(e, s, l)
		return []ceiling{{max: o.max, hard: o.stops()}}
	case l.most == 0:
		return []ceiling{{max: terms.Unlimited}}
	}
	main := ceiling{max: e.maximums[setIn(s.plan, l)], hard: !isSoft(s.plan, l), onKey: countsPerKey(s.plan, l)}
	if maximum, set := s.overrides[keyLimit{nil, l}]; set {
		main.max = maximum
	}
	if maximum, set := s.overrides[keyLimit{k, l}]; k == nil {
		return []ceiling{main}
	} else if set && main.onKey {
		main.max = maximum
	} else if set {
		return []ceiling{main, {max: maximum, hard: true, onKey: true, extra: true}}
	}
	return []ceiling{main}
}
