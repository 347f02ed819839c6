package ledger

import (
	"cmp"
	"context"
	"errors"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// errDryRun rolls back a change that was made only to see its effect.
var errDryRun = errors.New("a dry run")

// UpdateOptions say when an edit is made, if at all.
type UpdateOptions struct {
	// AtUS, if set, or AtPeriodEnd schedules the edit.
	AtUS        *int64
	AtPeriodEnd bool
	DryRun      bool
}

// UpdateResult is what an edit does, or would do.
type UpdateResult struct {
	// Account is the account after the call. In a dry run it is After's.
	Account Account
	// Before and After are as of the moment when the edit takes effect. Their
	// Owed is of the periods that are open now, and rate limits' use is Unknown.
	Before, After Usage
	// Kept are the overrides that outlast a change of plan.
	Kept []KeptOverride
	// Scheduled is nil for an edit that is made at once.
	Scheduled *ScheduledChange
}

// KeptOverride is an override that replaces a new plan's maximum.
type KeptOverride struct {
	Limit string
	// Key is zero for the account's.
	Key          uint64
	Max, PlanMax amount.Amount
	// Price and PlanPrice stand in for those, in words, if the override is a price.
	Price, PlanPrice string
}

// UpdateAccount changes an account now. The open periods keep their usage, and
// unless the edit reprices them, what is owed for it.
func (l *Ledger) UpdateAccount(ctx context.Context, actor, id string, edit AccountEdit) (account Account, err error) {
	err = l.writeTerms(ctx, []string{id}, func(t *txn) error {
		account, err = t.update(actor, id, edit, t.nowUS)
		return err
	})
	return account, err
}

// SubmitUpdate is UpdateAccount with its effect, and with the choice to schedule the edit or only try it.
func (l *Ledger) SubmitUpdate(ctx context.Context, actor, id string, edit AccountEdit, options UpdateOptions) (result UpdateResult, err error) {
	later := options.AtUS != nil || options.AtPeriodEnd
	err = l.writeTerms(ctx, []string{id}, func(t *txn) error {
		atUS := t.nowUS
		if later {
			if result.Scheduled, err = t.newScheduledChange(actor, id, edit, options); err != nil {
				return err
			}
			atUS = result.Scheduled.AtUS
		}
		if err := t.updateWithEffect(&result, actor, id, edit, atUS); err != nil || !later && !options.DryRun {
			return err
		}
		return errDryRun
	})
	if !errors.Is(err, errDryRun) {
		return result, err
	}
	if options.DryRun {
		return result, nil
	}
	return result, l.writeTerms(ctx, []string{id}, func(t *txn) error {
		result.Account, result.Scheduled, err = t.schedule(actor, id, edit, options)
		return err
	})
}

// updateWithEffect makes an edit as if the time had come, after the changes that are due before it.
func (t *txn) updateWithEffect(result *UpdateResult, actor, id string, edit AccountEdit, atUS int64) error {
	if _, err := t.account(id); err != nil {
		return err
	}
	open := t.openPeriods(id)
	usage := func() (u Usage) {
		t.nested(atUS, func(t *txn) {
			u = t.usage(t.accounts([]string{id})[id], open)
			u.Meters = append(u.Meters, t.overriddenValues(u.Account, edit)...)
		})
		return u
	}
	t.makeDueChanges([]string{id}, atUS)
	result.Before = usage()
	var err error
	if t.nested(atUS, func(t *txn) { result.Account, err = t.update(actor, id, edit, atUS) }); err != nil {
		return err
	}
	if result.After = usage(); result.Account.Plan != result.Before.Account.Plan {
		result.Kept = t.keptOverrides(result.Account, edit)
	}
	return nil
}

func (t *txn) keptOverrides(account Account, edit AccountEdit) (kept []KeptOverride) {
	add := func(key uint64, overrides []*edgev1.Override) {
		for _, limit := range t.policy.Limits {
			for _, o := range overrides {
				name := cmp.Or(o.Name, t.policy.Name(o.Limit))
				_, justSet := edit.Set[name]
				found, err := t.policy.overridable(name, key != 0)
				if err == nil && found == limit && (key != 0 || !justSet && edit.Prices[name] == "") {
					kept = append(kept, keptOverride(name, key, o, t.policy.Terms(account.Plan, limit)))
				}
			}
		}
	}
	add(0, account.Overrides)
	for _, key := range t.keysOf(account.Id) {
		if key.RevokedUS == 0 {
			add(key.Id, key.Overrides)
		}
	}
	return kept
}

func keptOverride(name string, key uint64, o *edgev1.Override, plan *edgev1.Terms) KeptOverride {
	kept := KeptOverride{Limit: name, Key: key, Max: amount.Amount(o.Max), PlanMax: amount.Amount(plan.Max)}
	switch parseOverride(name).part {
	case ofCeiling:
		kept.PlanMax = cmp.Or(amount.Amount(plan.Ceiling), terms.Unlimited)
	case ofPrice:
		kept.Price, kept.PlanPrice = priceOf(o).String(), balance.PriceOf(terms.Cap{Soft: plan.Soft}, plan.Overage).String()
	}
	return kept
}

// update makes an edit that counts from a time, which is not in the future. If it fails, nothing has changed.
func (t *txn) update(actor, id string, edit AccountEdit, sinceUS int64) (Account, error) {
	old, err := t.account(id)
	if err != nil {
		return Account{}, err
	}
	account := old.clone()
	if err := t.policy.editAccount(&account, edit); err != nil {
		return Account{}, err
	}
	if err := t.checkProxiesStop(edit); err != nil {
		return Account{}, err
	}
	action := "account.update"
	switch {
	case edit.Suspended == nil:
	case *edit.Suspended:
		action = "account.suspend"
	default:
		action = "account.resume"
	}
	return t.replaceAccount(actor, action, old, revision{account, sinceUS, edit.Reprice}), nil
}

// RenewAccount moves the anchor to now, and starts every period there at zero. It
// is `repeated`, and changes nothing, if an earlier call had the idempotency key.
func (l *Ledger) RenewAccount(ctx context.Context, actor, id, idempotencyKey string) (account Account, repeated bool, err error) {
	if err := checkText("the idempotency key", idempotencyKey, maxNameBytes); err != nil {
		return Account{}, false, err
	}
	err = l.writeTerms(ctx, []string{id}, func(t *txn) error {
		if account, err = t.account(id); err != nil {
			return err
		}
		if once := (Adjustment{Account: id, IdempotencyKey: idempotencyKey}); idempotencyKey != "" {
			if repeated, err = t.repeats(renewalKind, once); repeated || err != nil {
				return err
			}
			t.saveAdjustment(actor, renewalKind, once, counterID{}, versions{})
		}
		// A counter is named by its start, so the new ones must start later than the old.
		renewedUS := max(t.nowUS, account.RenewedUs+1)
		for _, limit := range t.policy.Limits {
			renewedUS = max(renewedUS, t.openPeriod(limit, account).StartUS+1)
		}
		renewed := account.clone()
		renewed.AnchorUs, renewed.RenewedUs = renewedUS, renewedUS
		account = t.replaceAccount(actor, "account.renew", account, revision{Account: renewed, sinceUS: t.nowUS})
		return nil
	})
	if err != nil {
		return Account{}, false, err
	}
	// A change that waited for the period's end is now due, and the caller should see its result.
	err = l.write(ctx, []string{id}, func(t *txn) error {
		account, err = t.account(id)
		return err
	})
	return account, repeated, err
}

// replaceAccount saves, audits and announces an edited account, if it differs from the old one.
func (t *txn) replaceAccount(actor, action string, old Account, next revision) Account {
	after := t.policy.accountFacts(next.Account)
	after.note("open periods", "repriced", next.reprice)
	detail := describe(t.policy.accountFacts(old), after)
	if detail == "" {
		return old
	}
	t.audit(actor, action, old.Id, detail)
	if !next.reprice && t.policy.sameButForDetails(old, next.Account) {
		t.saveDetails(next.Account)
		return next.Account
	}
	moved := t.policy.noteAnchor(old, &next.Account, next.sinceUS)
	t.saveRevision(next, 0)
	if moved {
		t.moveEnds([]string{old.Id}, true)
	}
	if next.reprice {
		for _, open := range t.openPeriods(old.Id) {
			repriced := t.creditsOf(old.Id, open.limit)
			repriced.stale = append(repriced.stale, open.startUS)
		}
	}
	t.remeasure(next.Account)
	return next.Account
}
