package ledger

import (
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const recallIntervalUS = secondUS / 10

// leaseID has the start by which the proxy names the period.
type leaseID struct {
	proxy string
	counterID
}

// lease is what one proxy holds of one counter, and the last batch that spoke of it.
type lease struct {
	held amount.Amount
	// perKey leases also count in the account's counter, in case its keys are pooled.
	perKey   bool
	sequence uint64
	// counted is the counter whose `lent` has it. After a change of anchor or cycle, its start is not the lease's own.
	counted counterID

	exists, changed bool
}

func (l *lease) precedes(sequence uint64) bool { return !l.exists || l.sequence < sequence }

// setHeld is the only way that a lease changes, so a counter's `lent` is always
// the sum of its leases.
func (t *txn) setHeld(c *counter, l *lease, held amount.Amount, perKey bool) {
	count := func(change amount.Amount) {
		c := t.counter(l.counted)
		c.lent = max(c.lent.Plus(change), 0)
		if l.perKey {
			total := t.counter(l.counted.total())
			total.lent, total.lentToKeys = max(total.lent.Plus(change), 0), max(total.lentToKeys.Plus(change), 0)
		}
	}
	if l.held > 0 {
		count(-l.held)
	}
	l.held, l.perKey, l.counted = held, perKey, c.counterID
	count(l.held)
}

const leaseKey = "account = $1 AND key_id = $2 AND proxy = $3 AND limit_id = $4 AND kind = $5 AND start_us = $6"

func (id leaseID) args(more ...any) store.Args {
	args := append(make(store.Args, 0, 6+len(more)), id.account, id.owner, id.proxy, id.limit, int64(id.kind), id.startUS)
	return append(args, more...)
}

func (t *txn) loadLeases(s *settlement) {
	cached := t.caches.leases.In(t.tx)
	var pending []int
	var ids []store.Args
	for i, id := range s.leases.keys {
		var known bool
		if *s.leases.values[i], known = cached.Get(id); !known {
			pending, ids = append(pending, i), append(ids, id.args())
		}
	}
	t.tx.QueryMany("SELECT held, per_key, sequence, start_us + shift_us FROM leases WHERE "+leaseKey, ids, func(i int, row store.Row) {
		id, l := s.leases.keys[pending[i]], s.leases.values[pending[i]]
		l.exists, l.counted = true, id.counterID
		row.Scan(&l.held, &l.perKey, &l.sequence, &l.counted.startUS)
	})
	for _, l := range s.leases.values {
		if l.held > 0 {
			t.counter(l.counted)
			t.counter(l.counted.total())
		}
	}
}

func (t *txn) saveLeases(s *settlement) {
	cached, rows := t.caches.leases.In(t.tx), make([]store.Args, 0, len(s.leases.values))
	for i, l := range s.leases.values {
		if id := s.leases.keys[i]; l.changed {
			cached.Put(id, lease{held: l.held, perKey: l.perKey, sequence: l.sequence, counted: id.withStart(l.counted.startUS), exists: true})
			rows = append(rows, id.args(l.held, l.perKey, l.sequence, t.nowUS, l.counted.startUS-id.startUS))
		}
	}
	cached.Write(`INSERT INTO leases (account, key_id, proxy, limit_id, kind, start_us, held, per_key, sequence, updated_us, shift_us)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
		ON CONFLICT (account, key_id, proxy, limit_id, kind, start_us) DO UPDATE SET held = excluded.held,
			per_key = excluded.per_key, sequence = excluded.sequence, updated_us = excluded.updated_us, shift_us = excluded.shift_us`, rows)
}

// leaseRow is a lease as it is stored.
type leaseRow struct {
	leaseID
	lease
	updatedUS int64
}

const selectLeases = "SELECT account, key_id, proxy, limit_id, kind, start_us, held, per_key, sequence, updated_us, shift_us FROM leases"

func scanLease(row store.Row) (l leaseRow) {
	var kind, shiftUS int64
	row.Scan(&l.account, &l.owner, &l.proxy, &l.limit, &kind, &l.startUS, &l.held, &l.perKey, &l.sequence, &l.updatedUS, &shiftUS)
	l.kind = edgev1.Kind(kind)
	l.counted = l.withStart(l.startUS + shiftUS)
	return l
}

// takeBack returns leases to the pool. Their rows stay, to recognise repeats.
func (t *txn) takeBack(leases []leaseRow) {
	for _, l := range leases {
		t.counter(l.counted)
		t.counter(l.counted.total())
	}
	t.load()
	rows := make([]store.Args, len(leases))
	for i, l := range leases {
		t.setHeld(t.counter(l.counted), &l.lease, 0, false)
		rows[i] = l.args()
	}
	t.tx.ExecMany("UPDATE leases SET held = 0 WHERE "+leaseKey, rows)
}

// recall asks for the leases that stand against some counters, as saved, unless
// that was done a moment ago.
func (t *txn) recall(counters []*counter) {
	var due []*counter
	var ids []store.Args
	var recalls ownerSet
	for _, c := range counters {
		// Replicas' clocks differ a little, and one may be set back a lot.
		if age := t.nowUS - c.recalledUS; c.recalledUS == 0 || age >= recallIntervalUS || age < -behindUS {
			if c.recalledUS = t.nowUS; c.credits != nil {
				recalls.add(c.account, owner.Account) // The leases may be another period's.
			}
			if c.kind == untalliedQuota {
				recalls.at(owner.Owner{Account: c.account, ID: c.owner, IsValue: c.owner != owner.Global})
			} else {
				due, ids = append(due, c), append(ids, store.Args{c.account, c.limit, int64(c.kind), c.startUS, ownersInChange})
			}
		}
	}
	t.tx.QueryMany(`SELECT DISTINCT key_id, per_key FROM leases
		WHERE account = $1 AND limit_id = $2 AND kind = $3 AND start_us + shift_us = $4 AND held > 0
		ORDER BY per_key, key_id LIMIT $5`, ids, func(i int, row store.Row) {
		var holder owner.ID
		var perKey bool
		row.Scan(&holder, &perKey)
		if c := due[i]; holder == c.owner || holder == owner.Account || (c.owner == owner.Account && perKey) {
			recalls.add(c.account, holder)
		}
	})
	t.publishRecalls(&recalls)
}

func (t *txn) publishRecalls(recalls *ownerSet) {
	for some := range recalls.inChunks() {
		t.publish(&edgev1.Change{Recalls: some})
	}
}

// horizon marks the last batches of a long-silent proxy whose lease rows were pruned.
type horizon struct {
	sequence uint64
	atUS     int64
}

// forgotten reads the horizon of each proxy that speaks of a lease with no row.
func (t *txn) forgotten(s *settlement) map[string]horizon {
	var proxies []string
	for i, l := range s.leases.values {
		if !l.exists {
			proxies = append(proxies, s.leases.keys[i].proxy)
		}
	}
	slices.Sort(proxies)
	proxies = slices.Compact(proxies)
	horizons := make(map[string]horizon, len(proxies))
	t.tx.QueryMany("SELECT forgotten_sequence, forgotten_us FROM proxies WHERE id = $1", eachOf(proxies), func(i int, row store.Row) {
		var h horizon
		row.Scan(&h.sequence, &h.atUS)
		horizons[proxies[i]] = h
	})
	return horizons
}

// covers is true for a report that may have been settled under a row that is
// gone. It is dropped, because doubt must favour the customer.
func (h horizon) covers(sequence uint64, report *edgev1.Report) bool {
	newestUS := h.atUS + aheadUS
	return h.atUS != 0 && sequence <= h.sequence && len(report.Tallies)+len(report.Holds) > 0 &&
		!slices.ContainsFunc(report.Tallies, func(t *edgev1.Tally) bool { return t.Hour > newestUS/hourUS }) &&
		!slices.ContainsFunc(report.Holds, func(c *edgev1.HoldChange) bool { return c.AtUs > newestUS })
}
