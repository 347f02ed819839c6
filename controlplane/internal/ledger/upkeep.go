package ledger

import (
	"context"
	"errors"
	"sync"

	"github.com/allotproxy/allot/controlplane/internal/feed"
	"github.com/allotproxy/allot/controlplane/internal/store"
)

// Retention. Counters, terms, adjustments and the audit log are kept for ever.
const (
	keepFeedUS  = hourUS
	keepHoursUS = 35 * dayUS
	keepDaysUS  = 400 * dayUS
	// No copy of a message lingers in a network this long.
	keepSupersededUS = dayUS
	keepSilentUS     = 7 * dayUS
	keepProxiesUS    = 400 * dayUS

	sweepEveryUS  = 6 * hourUS
	sweepAccounts = 200
	pruneEveryUS  = 10 * secondUS
	pruneChanges  = 100_000
)

// Upkeep does what falls due with time: it stores heartbeats and keys' last uses, ends holds
// that have timed out, forgets idle values, raises alerts and releases silent proxies. Call it a few times
// a second. A proxy's silence does not count across a failure or a gap of over ten seconds.
func (l *Ledger) Upkeep(ctx context.Context) error {
	err := errors.Join(l.fleet.Flush(ctx), l.expireHolds(ctx), l.saveUses(ctx), l.forgetValues(ctx), l.warnOfExpiries(ctx), l.warnOfOwed(ctx))
	if l.fleet.NoteUpkeep(err == nil); l.fleet.Listening() {
		err = l.releaseSilent(ctx)
	}
	return err
}

// sweep is a slow walk over all accounts.
type sweep struct {
	mu       sync.Mutex
	after    string
	dueUS    int64
	prunedUS int64
	// policyVersion is the policy under which every account has been, or is being, measured.
	policyVersion int64
	remeasure     bool
}

// Sweep applies retention to the next few accounts, if a walk is due. After a
// change of policy it also stores their periods' new ends, and measures them against their new caps.
func (l *Ledger) Sweep(ctx context.Context) error {
	s, nowUS := &l.sweep, l.nowUS()
	s.mu.Lock()
	defer s.mu.Unlock()
	if nowUS-s.prunedUS >= pruneEveryUS {
		if err := l.db.Write(ctx, func(tx *store.Tx) error { feed.Prune(tx, nowUS-keepFeedUS, pruneChanges); return nil }); err != nil {
			return err
		}
		s.prunedUS = nowUS
	}
	if version := l.published.Load(); version != s.policyVersion {
		s.policyVersion, s.remeasure, s.after, s.dueUS = version, true, "", 0
	}
	// What looks old just after a start or a jump of the clock may not be.
	if nowUS < s.dueUS || (!s.remeasure && !l.fleet.Listening()) {
		return nil
	}
	var accounts []string
	err := l.db.Read(ctx, func(tx *store.Tx) error {
		accounts = texts(tx, "SELECT DISTINCT account FROM counters WHERE account > $1 ORDER BY account LIMIT $2", s.after, sweepAccounts)
		return nil
	})
	if err != nil {
		return err
	}
	last, up := len(accounts) < sweepAccounts, l.fleet.Listening()
	if err := l.write(ctx, accounts, func(t *txn) error { t.sweep(accounts, s.remeasure, last, up); return nil }); err != nil {
		return err
	}
	if last {
		s.after, s.dueUS, s.remeasure = "", nowUS+sweepEveryUS, false
	} else {
		s.after = accounts[len(accounts)-1]
	}
	return nil
}

func (t *txn) sweep(ids []string, remeasure, last, up bool) {
	if remeasure {
		t.moveEnds(ids, false)
		accounts := t.accounts(ids)
		for _, id := range ids {
			if account, exists := accounts[id]; exists {
				t.remeasure(account)
			}
		}
	}
	if len(ids) > 0 {
		t.rollUp(ids)
		t.pruneLeases(ids, up)
	}
	if last {
		t.tx.Exec("DELETE FROM proxies WHERE seen_us < $1 AND NOT EXISTS (SELECT 1 FROM leases WHERE proxy = proxies.id)", t.nowUS-keepProxiesUS)
	}
}
