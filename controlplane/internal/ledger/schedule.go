package ledger

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const maxScheduledChanges = 32

// ScheduledChange is an edit of an account that waits for its time.
type ScheduledChange struct {
	Account string
	ID      int64
	AtUS    int64
	Edit    AccountEdit
	Actor   string
	// Failure says why it could not be made when it fell due.
	Failure string

	// limit and startUS name the period whose end AtUS follows, if it does.
	limit   uint64
	startUS int64
}

// AtPeriodEnd reports whether the change waits for the end of a period, wherever that moves.
func (c ScheduledChange) AtPeriodEnd() bool { return c.limit != 0 }

// Description puts the edit in words.
func (c ScheduledChange) Description() string { return describe(nil, c.Edit.facts()) }

func (c ScheduledChange) summary() string {
	return fmt.Sprintf("at %s; %s", timeText(c.AtUS), c.Description())
}

func (t *txn) newScheduledChange(actor, id string, edit AccountEdit, options UpdateOptions) (*ScheduledChange, error) {
	account, err := t.account(id)
	if err != nil {
		return nil, err
	}
	c := &ScheduledChange{Account: id, Edit: edit, Actor: printable(actor)}
	switch {
	case c.Description() == "":
		return nil, refuse(Invalid, "the change is empty, so there is nothing to schedule")
	case len(t.scheduledChanges([]string{id})) >= maxScheduledChanges:
		return nil, refuse(Conflict, "account %q has %d scheduled changes, which is the most; cancel one first", id, maxScheduledChanges)
	case options.AtUS != nil && options.AtPeriodEnd:
		return nil, refuse(Invalid, "a change is scheduled for a time or for the period's end, not both")
	case options.AtUS != nil && *options.AtUS <= t.nowUS:
		return nil, refuse(Invalid, "%s is in the past, and a change cannot be backdated; to apply it to the whole open period, reprice", timeText(*options.AtUS))
	case options.AtUS != nil:
		c.AtUS = *options.AtUS
		return c, nil
	case edit.Reprice:
		return nil, refuse(Invalid, "a change at the period's end applies to the next period, so it has nothing to reprice")
	}
	billed, ok := t.billingPeriod(account)
	if !ok {
		return nil, refuse(Conflict, "no quota of the policy resets, so account %q has no period's end; give a time", id)
	}
	c.AtUS, c.limit, c.startUS = billed.EndUS, billed.Limit, billed.StartUS
	return c, nil
}

// billingPeriod is the open period of the account's longest quota. A quota in its plan comes
// before one that is not, and of those of about one length, one with a price comes first.
func (t *txn) billingPeriod(account Account) (best QuotaPeriod, found bool) {
	var bestRank []int64
	flag := map[bool]int64{true: 1}
	for _, limit := range t.policy.Limits {
		open := t.openPeriod(limit, account)
		if open == forever || !admission.IsTallied(limit) {
			continue
		}
		bound, _ := t.policy.Cap(limit, account.Account, nil)
		cycles := t.policy.cyclesOf(limit.Id)
		rank := []int64{
			flag[!bound.Excludes()], cycles[len(cycles)-1].UsualLengthUS(),
			flag[t.policy.Terms(account.Plan, limit).Overage != nil], open.EndUS,
		}
		if slices.Compare(rank, bestRank) > 0 {
			best, bestRank, found = QuotaPeriod{account.Id, limit.Id, open}, rank, true
		}
	}
	return best, found
}

func (t *txn) schedule(actor, id string, edit AccountEdit, options UpdateOptions) (Account, *ScheduledChange, error) {
	c, err := t.newScheduledChange(actor, id, edit, options)
	if err != nil {
		return Account{}, nil, err
	}
	// The policy may have changed since the edit was tried.
	if err := t.policy.checkPlan(edit.Plan); err != nil && edit.Plan != "" {
		return Account{}, nil, err
	}
	// A form that is sent twice must not leave a copy behind when the change is cancelled.
	for _, waiting := range slices.Backward(t.scheduledChanges([]string{id})) {
		if waiting.AtUS != c.AtUS || waiting.Failure != "" {
			continue
		}
		if waiting.AtPeriodEnd() == c.AtPeriodEnd() && waiting.Description() == c.Description() {
			return t.accounts([]string{id})[id], &waiting, nil
		}
		break
	}
	t.audit(actor, "change.schedule", id, c.summary())
	t.tx.Get("SELECT max(id) FROM audit WHERE account = $1", store.Args{id}, &c.ID)
	encoded, err := json.Marshal(edit)
	t.tx.Fail(err)
	t.tx.Exec("INSERT INTO scheduled_changes (account, id, at_us, limit_id, start_us, plan, edit, actor) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)",
		id, c.ID, c.AtUS, c.limit, c.startUS, edit.Plan, string(encoded), c.Actor)
	return t.accounts([]string{id})[id], c, nil
}

const (
	selectScheduled = "SELECT account, id, at_us, limit_id, start_us, edit, actor, failure FROM scheduled_changes"
	oneScheduled    = " WHERE account = $1 AND id = $2"
)

func scanScheduled(tx *store.Tx, row store.Row) (c ScheduledChange) {
	var edit string
	row.Scan(&c.Account, &c.ID, &c.AtUS, &c.limit, &c.startUS, &edit, &c.Actor, &c.Failure)
	tx.Fail(json.Unmarshal([]byte(edit), &c.Edit))
	return c
}

// scheduledChanges reads each account's changes, in order of time.
func (t *txn) scheduledChanges(ids []string) (changes []ScheduledChange) {
	t.tx.QueryMany(selectScheduled+" WHERE account = $1 ORDER BY at_us, id", eachOf(ids), func(_ int, row store.Row) {
		changes = append(changes, scanScheduled(t.tx, row))
	})
	return changes
}

// ScheduledChanges reads a page of the changes that wait or have failed, by account
// and then by time. It keeps one account if that is not empty, and starts past `after`.
func (l *Ledger) ScheduledChanges(ctx context.Context, account string, after ScheduledChange, size int) (changes []ScheduledChange, more bool, err error) {
	size = PageSize(size)
	err = l.read(ctx, func(t *txn) error {
		where, args := " WHERE (account, at_us, id) > ($1, $2, $3)", store.Args{after.Account, after.AtUS, after.ID, size + 1}
		if account != "" {
			if _, err := t.account(account); err != nil {
				return err
			}
			where, args = where+" AND account = $5", append(args, account)
		}
		t.tx.Query(selectScheduled+where+" ORDER BY account, at_us, id LIMIT $4", args, func(row store.Row) {
			changes = append(changes, scanScheduled(t.tx, row))
		})
		return nil
	})
	return changes[:min(len(changes), size)], len(changes) > size, err
}

// CancelScheduledChange removes a change that waits or has failed.
func (l *Ledger) CancelScheduledChange(ctx context.Context, actor, account string, id int64) (cancelled ScheduledChange, err error) {
	err = l.write(ctx, []string{account}, func(t *txn) error {
		if _, err := t.account(account); err != nil {
			return err
		}
		t.tx.Query(selectScheduled+oneScheduled, store.Args{account, id}, func(row store.Row) { cancelled = scanScheduled(t.tx, row) })
		if t.tx.Exec("DELETE FROM scheduled_changes"+oneScheduled, account, id) == 0 {
			return refuse(NotFound, "account %q has no scheduled change %d; it may have been made or cancelled already", account, id)
		}
		t.audit(actor, "change.cancel", account, fmt.Sprintf("change %d %s", id, cancelled.summary()))
		return nil
	})
	return cancelled, err
}

// TakeFailedChanges returns some of the failed changes that it has not returned before.
func TakeFailedChanges(tx *store.Tx, most int) (failed []ScheduledChange) {
	var ids []store.Args
	tx.Query(selectScheduled+" WHERE "+unannounced+" ORDER BY at_us LIMIT $1", store.Args{most}, func(row store.Row) {
		c := scanScheduled(tx, row)
		failed, ids = append(failed, c), append(ids, store.Args{c.Account, c.ID})
	})
	tx.ExecMany("UPDATE scheduled_changes SET announced = TRUE"+oneScheduled, ids)
	return failed
}

const unannounced = "failure <> '' AND NOT announced"

// HasFailedChanges reports whether TakeFailedChanges would return any.
func HasFailedChanges(tx *store.Tx) bool {
	return tx.Get("SELECT id FROM scheduled_changes WHERE "+unannounced+" LIMIT 1", nil, new(int64))
}

// checkScheduledPlan refuses to drop a plan that a waiting change needs.
func (t *txn) checkScheduledPlan(plan *edgev1.Plan) (fault string) {
	var account string
	var id int64
	if t.tx.Get("SELECT account, id FROM scheduled_changes WHERE plan = $1 AND failure = '' ORDER BY account, id LIMIT 1", store.Args{plan.Name}, &account, &id) {
		return fmt.Sprintf("plan %q is gone, but scheduled changes need it, such as change %d of account %q: cancel them first", plan.Name, id, account)
	}
	return ""
}
