package ledger

import (
	"cmp"
	"context"
	"fmt"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// The kinds of change that take an idempotency key.
const (
	grantKind      = "grant"
	correctionKind = "correction"
	renewalKind    = "renewal"
)

// Adjustment is a one-off change to one period of a quota.
type Adjustment struct {
	Account, Limit string
	// Key is zero for the account's own counter.
	Key    uint64
	Amount amount.Amount
	Reason string
	// AtUS is a time in the period to change, or zero for the current one. See periodTime.
	AtUS int64
	// IdempotencyKey is unique within the account.
	IdempotencyKey string
	// ExpiresUS makes a grant a lot of credits, unless it is zero.
	ExpiresUS int64
}

// periodTime reads a whole second as its last moment. People copy a period's start
// from a table without its fraction, which would otherwise name the period before.
func (a Adjustment) periodTime(nowUS int64) int64 {
	if a.AtUS != 0 && a.AtUS%secondUS == 0 {
		return a.AtUS + secondUS - 1
	}
	return cmp.Or(a.AtUS, nowUS)
}

// Grant raises a counter's allowance. It is `repeated`, and changes nothing, if
// an earlier call with the idempotency key made the same grant.
func (l *Ledger) Grant(ctx context.Context, actor string, grant Adjustment) (repeated bool, err error) {
	if grant.Amount <= 0 {
		return false, refuse(Invalid, "a grant must be above zero")
	}
	if grant.ExpiresUS != 0 {
		return l.addLot(ctx, actor, grant)
	}
	return l.adjust(ctx, actor, grantKind, grant, func(c, total *counter, under versions, standing balance.Balance, capped bool) error {
		switch bound := standing.Cap; {
		case !capped:
			return refuse(Invalid, "%q counts per account, so grant it to the account", grant.Limit)
		case bound.Max == terms.Unlimited:
			return refuse(Conflict, "%q is unlimited here, so a grant would add nothing", grant.Limit)
		case bound.Excludes():
			return refuse(Conflict, "%q is not in this plan; set an override instead", grant.Limit)
		}
		c.gain(total, under, balance.Figures{Granted: grant.Amount})
		return nil
	})
}

// Correct adds to a counter's usage, or takes from it, and repeats as Grant
// does. A key's correction is also its account's.
func (l *Ledger) Correct(ctx context.Context, actor string, correction Adjustment) (repeated bool, err error) {
	if correction.Amount == 0 {
		return false, refuse(Invalid, "a correction must not be zero")
	}
	return l.adjust(ctx, actor, correctionKind, correction, func(c, total *counter, under versions, standing balance.Balance, _ bool) error {
		if spent := min(standing.Spent(), total.spent()); spent.Plus(correction.Amount) < 0 {
			return refuse(Conflict, "only %s of %q is used, so a correction of %s would take it below zero", spent, correction.Limit, correction.Amount)
		}
		c.gain(total, under, balance.Figures{Corrected: correction.Amount})
		if total != c {
			total.gain(total, under, balance.Figures{Corrected: correction.Amount})
		}
		return nil
	})
}

func checkReasonAndKey(reason, idempotencyKey string) error {
	return cmp.Or(requireText("the reason", reason, maxReasonBytes), requireText("the idempotency key", idempotencyKey, maxNameBytes))
}

// adjuster checks an adjustment and applies it to its counter. total is the account's counter of the same period.
type adjuster func(c, total *counter, under versions, standing balance.Balance, capped bool) error

func (l *Ledger) adjust(ctx context.Context, actor, kind string, a Adjustment, apply adjuster) (repeated bool, err error) {
	if err := checkReasonAndKey(a.Reason, a.IdempotencyKey); err != nil {
		return false, err
	}
	err = l.write(ctx, []string{a.Account}, func(t *txn) error {
		account, err := t.account(a.Account)
		if err != nil {
			return err
		}
		if repeated, err = t.repeats(kind, a); repeated || err != nil {
			return err
		}
		policy, holder := t.policy, account.Account
		target, past := t.pastPeriod(a)
		if past {
			timeline := t.timelines([]string{a.Account})[0]
			policy = t.lastPolicyWith(terms.ID(a.Limit), t.policy.editions.before(target.EndUS), target.StartUS)
			holder = timeline.account(timeline.editions.before(target.EndUS))
		}
		limit, key, err := t.adjustable(policy, holder, a)
		if err != nil {
			return err
		}
		if !past {
			if target = t.openPeriod(limit, account); a.periodTime(t.nowUS) < target.StartUS && a.AtUS != 0 || a.AtUS >= target.EndUS {
				return refuse(NotFound, "account %q used no %q in a period that holds %s", a.Account, a.Limit, timeText(a.AtUS))
			}
		}
		c := t.counter(counterID{a.Account, limit.Id, limit.Kind, target.StartUS, owner.ID(a.Key)})
		total := t.counter(c.total())
		t.nameCredits(total, account)
		t.load()
		c.endUS, total.endUS, total.kept = target.EndUS, target.EndUS, true
		bound, capped := policy.Cap(limit, holder, key.Key)
		// It comes after all usage under the account's present version, which it ends.
		under := versions{account.Version, t.policy.Version}
		if err := apply(c, total, under, t.balanceOf(c, policy.countedOwner(limit, holder, c.owner), bound), capped); err != nil {
			return err
		}
		t.saveAdjustment(actor, kind, a, c.counterID, under)
		t.audit(actor, "quota."+kind, a.Account, a.describe())
		t.revise(account, 0)
		t.remeasure(account)
		return nil
	})
	return repeated, err
}

// pastPeriod finds the used period that an adjustment names, if the present terms
// do not govern it: it has ended, or its quota has left the policy.
func (t *txn) pastPeriod(a Adjustment) (found period.Period, ok bool) {
	t.moveEnds([]string{a.Account}, false)
	limit := terms.ID(a.Limit)
	ok = t.tx.Get(`SELECT start_us, end_us FROM counters WHERE account = $1 AND limit_id = $2 AND kind = $3 AND key_id = 0
		AND start_us <= $4 AND end_us > $4 AND end_us < $5 ORDER BY start_us DESC LIMIT 1`,
		store.Args{a.Account, limit, int64(edgev1.Kind_KIND_QUOTA), a.periodTime(t.nowUS), int64(neverUS)}, &found.StartUS, &found.EndUS)
	return found, ok && (found.EndUS <= t.nowUS || t.policy.quota(limit) == nil)
}

func (t *txn) saveAdjustment(actor, kind string, a Adjustment, to counterID, under versions) {
	t.tx.Exec(`INSERT INTO adjustments (account, idempotency_key, kind, limit_id, key_id, start_us, amount, reason, actor, at_us, named_us,
		account_version, policy_version) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)`,
		a.Account, a.IdempotencyKey, kind, to.limit, a.Key, to.startUS, a.Amount, a.Reason, printable(actor), t.nowUS, a.AtUS, under.account, under.policy)
}

func (t *txn) adjustable(policy *Policy, account *edgev1.Account, a Adjustment) (limit *edgev1.Limit, key Key, err error) {
	limit, err = policy.limitOfKind(a.Limit, edgev1.Kind_KIND_QUOTA)
	switch {
	case err != nil:
	case !admission.IsTallied(limit):
		err = refuse(Invalid, "%q counts %s, so the account has no allowance of it to adjust", a.Limit, countedFor(limit))
	case a.Key != 0:
		key, err = t.keyOf(account.Id, a.Key)
	case !policy.capsAccount(limit, account):
		err = refuse(Invalid, "%q counts per key, so name one", a.Limit)
	}
	return limit, key, err
}

func (t *txn) repeats(kind string, a Adjustment) (bool, error) {
	var earlierKind string
	var limit uint64
	earlier := a
	earlier.ExpiresUS = 0
	if !t.tx.Get("SELECT kind, limit_id, key_id, amount, named_us, "+ofLot("expires_us")+" FROM adjustments WHERE account = $1 AND idempotency_key = $2",
		store.Args{a.Account, a.IdempotencyKey}, &earlierKind, &limit, &earlier.Key, &earlier.Amount, &earlier.AtUS, &earlier.ExpiresUS) {
		return false, nil
	}
	switch earlier.Limit = t.policy.Name(limit); {
	case earlierKind == kind && (kind == renewalKind || earlier == a):
		return true, nil
	case earlierKind == renewalKind:
		return false, refuse(Exists, "idempotency key %q was used for a renewal", a.IdempotencyKey)
	}
	use := fmt.Sprintf("a %s of %s %s", earlierKind, earlier.Amount, earlier.Limit)
	if earlierKind == kind {
		use += ": " + adjustmentDiffers(earlier, a)
	}
	return false, refuse(Exists, "idempotency key %q was used for %s", a.IdempotencyKey, use)
}

func (a Adjustment) describe() string {
	target := a.Limit
	if a.Key != 0 {
		target += " of " + render.KeyID(a.Key)
	}
	if a.AtUS != 0 {
		target += " in the period of " + timeText(a.AtUS)
	}
	if a.ExpiresUS == Never {
		target += " as credits that never expire"
	} else if a.ExpiresUS != 0 {
		target += " as credits until " + timeText(a.ExpiresUS)
	}
	return fmt.Sprintf("%s: %s; reason: %q; idempotency key: %q", target, a.Amount, a.Reason, a.IdempotencyKey)
}
