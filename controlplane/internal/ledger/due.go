package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/shared/period"
)

const (
	// A transaction is short, so that proxies' reports are settled between two.
	dueAccountsAtOnce = 50
	dueBatchesInPass  = 20
)

// MakeDueChanges makes the scheduled changes whose time has come, and expires lots. Any
// write to an account does that first, so no usage is priced before its terms are in force.
// This reaches the accounts that nothing else is writing to.
func (l *Ledger) MakeDueChanges(ctx context.Context) error {
	for range dueBatchesInPass {
		var accounts []string
		err := l.db.Read(ctx, func(tx *store.Tx) error {
			accounts = texts(tx, "SELECT account FROM scheduled_changes WHERE failure = '' AND at_us <= $1 ORDER BY at_us LIMIT $2", l.nowUS(), dueAccountsAtOnce)
			accounts = append(accounts, texts(tx, "SELECT account FROM lots WHERE until_version = 0 AND expires_us <= $1 ORDER BY expires_us LIMIT $2", l.nowUS(), dueAccountsAtOnce)...)
			return nil
		})
		if err != nil || len(accounts) == 0 {
			return err
		}
		if err := l.write(ctx, accounts, func(*txn) error { return nil }); err != nil {
			return err
		}
	}
	return nil
}

// makeDueChanges makes the changes of some locked accounts that are due by a time.
//
// It needs no lock on the policy. A change leaves its table in the transaction that
// puts the account on its plan, and checkDroppedPlans looks in that order.
func (t *txn) makeDueChanges(accounts []string, nowUS int64) {
	if nowUS < t.nextDueUS {
		return
	}
	isDue := func(c ScheduledChange) bool { return c.Failure == "" && c.AtUS <= nowUS }
	accounts = slices.Compact(slices.Sorted(slices.Values(accounts)))
	// An id that cannot be stored is refused by the work that follows.
	accounts = slices.DeleteFunc(accounts, func(id string) bool { return checkAccountID(id) != nil })
	var due []string
	for _, c := range t.scheduledChanges(accounts) {
		if isDue(c) {
			due = append(due, c.Account)
		}
	}
	for _, account := range slices.Compact(due) {
		// One change can move the period's end that the next waits for.
		for ids := []string{account}; t.tx.Err() == nil; {
			t.followPeriodEnds(ids)
			changes := t.scheduledChanges(ids)
			next := slices.IndexFunc(changes, isDue)
			if next < 0 {
				break
			}
			t.expireLots(account, changes[next].AtUS)
			t.nested(nowUS, func(t *txn) { t.makeChange(changes[next]) })
		}
	}
	for _, account := range t.withExpiredLots(accounts, nowUS) {
		t.expireLots(account, nowUS)
	}
}

func (t *txn) makeChange(c ScheduledChange) {
	_, err := t.update(fmt.Sprintf("%s (change %d)", c.Actor, c.ID), c.Account, c.Edit, c.AtUS)
	if _, refused := errors.AsType[*Error](err); !refused {
		t.tx.Fail(err)
		t.tx.Exec("DELETE FROM scheduled_changes"+oneScheduled, c.Account, c.ID)
		return
	}
	t.tx.Exec("UPDATE scheduled_changes SET failure = $3"+oneScheduled, c.Account, c.ID, err.Error())
	t.audit(c.Actor, "change.fail", c.Account, fmt.Sprintf("change %d %s; failure: %v", c.ID, c.summary(), err))
	t.tx.AfterCommit(func() {
		t.logger.Error("a scheduled change could not be made, and changed nothing", "account", c.Account, "change", c.ID, "error", err)
	})
}

// followPeriodEnds moves the changes that wait for a period's end to where that now is.
func (t *txn) followPeriodEnds(ids []string) {
	following := slices.DeleteFunc(t.scheduledChanges(ids), func(c ScheduledChange) bool { return !c.AtPeriodEnd() || c.Failure != "" })
	waiting := make([]string, len(following))
	for i, c := range following {
		waiting[i] = c.Account
	}
	accounts := t.accounts(slices.Compact(waiting))
	var moved []store.Args
	for _, c := range following {
		awaited := QuotaPeriod{c.Account, c.limit, period.Period{StartUS: c.startUS, EndUS: c.AtUS}}
		if t.policy.moveEnd(&awaited, accounts[c.Account]) {
			moved = append(moved, store.Args{c.Account, c.ID, awaited.EndUS})
		}
	}
	t.tx.ExecMany("UPDATE scheduled_changes SET at_us = $3"+oneScheduled, moved)
}
