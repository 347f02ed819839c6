package ledger

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/shared/amount"
)

// This file raises the webhook for an amount of money owed. Valuing a period costs more than a
// report does, so a report only notes the account, and Upkeep values those that were noted.

const (
	owedType     = "owed.threshold"
	owedEveryUS  = 2 * secondUS
	owedAtOnce   = 500
	maxOwedQueue = 100_000
)

// owedQueue has the accounts whose bills may have changed. One that is lost is noted again by its next report.
type owedQueue struct {
	mu      sync.Mutex
	ids     []string
	queued  map[string]bool
	takenUS int64
}

func (q *owedQueue) add(ids []string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.queued == nil {
		q.queued = map[string]bool{}
	}
	for _, id := range ids {
		if !q.queued[id] && len(q.ids) < maxOwedQueue {
			q.queued[id], q.ids = true, append(q.ids, id)
		}
	}
}

func (q *owedQueue) take(nowUS int64) []string {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.ids) == 0 || q.takenUS <= nowUS && nowUS < q.takenUS+owedEveryUS {
		return nil
	}
	ids := slices.Clone(q.ids[:min(len(q.ids), owedAtOnce)])
	q.ids, q.takenUS = q.ids[len(ids):], nowUS
	for _, id := range ids {
		delete(q.queued, id)
	}
	return ids
}

// owedThreshold is one that an account has reached, and its webhook's data.
type owedThreshold struct {
	Account   string `json:"account"`
	Currency  string `json:"currency"`
	Threshold string `json:"threshold"`
	Owed      string `json:"owed"`

	subject string
}

// warnOfOwed raises the thresholds that some accounts have newly reached, and arms again those that they are back below.
func (l *Ledger) warnOfOwed(ctx context.Context) error {
	ids := l.owing.take(l.nowUS())
	if len(ids) == 0 {
		return nil
	}
	var reached []owedThreshold
	var left []store.Args
	err := l.read(ctx, func(t *txn) error {
		reached, left = t.owedThresholds(ids), nil
		t.tx.QueryMany("SELECT subject, taken FROM events WHERE account = $1 AND type = '"+owedType+"'", eachOf(ids), func(i int, row store.Row) {
			var subject string
			var taken bool
			row.Scan(&subject, &taken)
			if at := slices.IndexFunc(reached, func(r owedThreshold) bool { return r.Account == ids[i] && r.subject == subject }); at >= 0 {
				reached = slices.Delete(reached, at, at+1)
			} else if taken {
				left = append(left, store.Args{ids[i], owedType, subject})
			}
		})
		return nil
	})
	if err == nil && len(reached)+len(left) > 0 {
		err = l.write(ctx, ids, func(t *txn) error {
			t.tx.ExecMany("DELETE FROM events WHERE account = $1 AND type = $2 AND subject = $3", left)
			for _, r := range reached {
				raise(t, r.Account, owedType, r.subject, r)
			}
			return nil
		})
	}
	if err != nil {
		l.owing.add(ids)
	}
	return err
}

// owedThresholds names in each subject the oldest open period that owes anything, so that a new period starts afresh.
func (t *txn) owedThresholds(ids []string) (reached []owedThreshold) {
	open, _ := t.unbilled(ids, false)
	open = slices.DeleteFunc(open, func(p QuotaPeriod) bool { return p.EndUS <= t.nowUS })
	lines, startUS := map[string][]balance.Line{}, map[string]int64{}
	for i, valued := range t.value(open) {
		p := open[i]
		if _, overage := balance.Owed(valued.Lines); overage > 0 {
			if lines[p.Account] == nil || p.StartUS < startUS[p.Account] {
				startUS[p.Account] = p.StartUS
			}
			lines[p.Account] = append(lines[p.Account], valued.Lines...)
		}
	}
	for _, id := range ids {
		owed, _ := balance.Owed(lines[id])
		for _, money := range owed {
			for _, figure := range t.policy.moneyAlerts().GetOwed() {
				if threshold := amount.Amount(figure); money.Reaches(threshold) {
					subject := fmt.Sprintf("%d %s %s", startUS[id], threshold, money.Currency)
					reached = append(reached, owedThreshold{id, money.Currency, threshold.String(), money.Amount, subject})
				}
			}
		}
	}
	return reached
}
