package ledger

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// versions are those of an account and of the policy. Together they name the
// terms under which something was used, and put it in order among the rest.
// The zero value stands for all that was recorded before versions were.
type versions struct{ account, policy int64 }

func (v versions) compare(other versions) int {
	return cmp.Or(cmp.Compare(v.account, other.account), cmp.Compare(v.policy, other.policy))
}

func (v versions) atLeast(floor versions) versions {
	return versions{max(v.account, floor.account), max(v.policy, floor.policy)}
}

func (v versions) atMost(ceiling versions) versions {
	return versions{min(v.account, ceiling.account), min(v.policy, ceiling.policy)}
}

// partID names what the account's counter of a period, or one key's, gained under some versions.
type partID struct {
	versions
	owner owner.ID
}

type part struct {
	partID
	balance.Figures
}

// attribute notes the versions under which a counter of a quota's period has just
// gained some figures. total is the account's counter of that period.
func (total *counter) attribute(to owner.ID, under versions, gained balance.Figures) {
	if to.IsKey() {
		total.ofKeys = total.ofKeys.Plus(gained)
	}
	if total.kind == edgev1.Kind_KIND_QUOTA && gained != (balance.Figures{}) {
		total.gains = append(total.gains, part{partID{under, to}, gained})
		total.stale = total.stale || to == owner.Account
	}
}

// saveParts runs before the counters are saved. What a period gains under its
// latest versions needs no row, since it is the counters less their rows. So
// there is work to do only when the versions move on, or a report is late.
func (t *txn) saveParts() {
	var totals []*counter
	var ids []counterID
	for _, c := range t.counters.values {
		if len(c.gains) == 0 {
			continue
		}
		for _, gain := range c.gains {
			if gain.compare(c.versions) > 0 {
				c.versions = gain.versions
			}
		}
		late := slices.ContainsFunc(c.gains, func(gain part) bool { return gain.versions != c.versions })
		if late || c.exists && c.versions != c.stored.versions {
			totals, ids = append(totals, c), append(ids, c.counterID)
		}
	}
	var rows []store.Args
	for i, stored := range t.loadParts(ids) {
		c := totals[i]
		changed := map[partID]bool{}
		for _, gain := range c.gains {
			stored.add(gain.partID, gain.Figures)
			changed[gain.partID] = true
		}
		for _, p := range stored.sorted() {
			if p.versions != c.versions && (changed[p.partID] || p.versions == c.stored.versions) {
				rows = append(rows, store.Args{c.account, c.limit, c.startUS, p.account, p.policy, p.owner, p.Used, p.Internal, p.Corrected, p.Granted})
			}
		}
	}
	t.tx.ExecMany(`INSERT INTO usage_by_version (account, limit_id, start_us, account_version, policy_version, key_id, used, internal, corrected, granted)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
		ON CONFLICT (account, limit_id, start_us, account_version, policy_version, key_id) DO UPDATE SET
			used = excluded.used, internal = excluded.internal, corrected = excluded.corrected, granted = excluded.granted`, rows)
}

// parts are all that a period's counters have added up, by versions and key.
type parts struct {
	orderedMap[partID, balance.Figures]
}

func (p *parts) add(id partID, more balance.Figures) {
	figures, _ := p.at(id)
	*figures = figures.Plus(more)
}

// sorted puts the parts in order of versions, and then of key.
func (p *parts) sorted() []part {
	list := make([]part, len(p.keys))
	for i, id := range p.keys {
		list[i] = part{id, *p.values[i]}
	}
	slices.SortFunc(list, func(a, b part) int { return cmp.Or(a.compare(b.versions), cmp.Compare(a.owner, b.owner)) })
	return list
}

// loadParts reads the periods that some accounts' counters belong to, as they are stored.
func (t *txn) loadParts(totals []counterID) []parts {
	periods, counters := make([]store.Args, len(totals)), make([]store.Args, len(totals))
	for i, id := range totals {
		periods[i], counters[i] = store.Args{id.account, id.limit, id.startUS}, store.Args{id.account, id.limit, id.startUS, int64(id.kind)}
	}
	const columns = "SELECT account_version, policy_version, key_id, used, internal, corrected, granted FROM "
	const ofPeriod = " WHERE account = $1 AND limit_id = $2 AND start_us = $3"
	scan := func(row store.Row) (p part) {
		row.Scan(&p.account, &p.policy, &p.owner, &p.Used, &p.Internal, &p.Corrected, &p.Granted)
		return p
	}
	earlier, whole, latest := make([][]part, len(totals)), make([][]part, len(totals)), make([]versions, len(totals))
	t.tx.QueryMany(columns+"usage_by_version"+ofPeriod, periods, func(i int, row store.Row) { earlier[i] = append(earlier[i], scan(row)) })
	t.tx.QueryMany(columns+"counters"+ofPeriod+" AND kind = $4", counters, func(i int, row store.Row) {
		p := scan(row)
		if whole[i] = append(whole[i], p); p.owner == owner.Account {
			latest[i] = p.versions
		}
	})
	found := make([]parts, len(totals))
	for i := range found {
		rest := map[owner.ID]balance.Figures{}
		for _, p := range earlier[i] {
			found[i].add(p.partID, p.Figures)
			rest[p.owner] = rest[p.owner].Minus(p.Figures)
		}
		for _, p := range whole[i] {
			if remainder := p.Plus(rest[p.owner]); remainder != (balance.Figures{}) {
				found[i].add(partID{latest[i], p.owner}, remainder)
			}
		}
	}
	return found
}
