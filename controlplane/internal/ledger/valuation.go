package ledger

import (
	"context"
	"math"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

// Valuation is a priced period.
type Valuation struct {
	balance.Valuation
	// Stretches says when each line's terms were in force, if the period is Split.
	Stretches []period.Period
	// Credits is nil if the account had had none of the quota by the period's end.
	Credits *balance.Movement
}

// Valuer is billing's view of the ledger, within one transaction.
type Valuer struct {
	Tx *store.Tx
	// Unbilled are the periods that are open, or have changed since they were billed.
	Unbilled []QuotaPeriod

	txn *txn
}

// ReadBills runs work on a snapshot of some accounts.
func (l *Ledger) ReadBills(ctx context.Context, accounts []string, work func(*Valuer)) error {
	return l.read(ctx, func(t *txn) error {
		unbilled, _ := t.unbilled(accounts, false)
		work(&Valuer{t.tx, unbilled, t})
		return nil
	})
}

// WriteBills runs work with some accounts locked, so that their usage stands still.
func (l *Ledger) WriteBills(ctx context.Context, accounts []string, work func(*Valuer)) error {
	return l.write(ctx, accounts, func(t *txn) error {
		unbilled, moved := t.unbilled(accounts, false)
		t.saveEnds(moved)
		work(&Valuer{t.tx, unbilled, t})
		return nil
	})
}

// Value prices some periods.
func (v *Valuer) Value(periods []QuotaPeriod) []Valuation { return v.txn.value(periods) }

// Name gives the name of a limit of this or any earlier policy.
func (v *Valuer) Name(limit uint64) string { return v.txn.policy.Name(limit) }

// PeriodAt gives an account's period of a quota at a time. It reports false if
// the quota has left the policy, or no longer resets.
func (v *Valuer) PeriodAt(account string, limit uint64, atUS int64) (_ period.Period, ok bool) {
	periods := v.txn.policy.calendar(limit, v.txn.accounts([]string{account})[account])
	if periods == nil || v.txn.policy.quota(limit) == nil {
		return forever, false
	}
	found := periods.At(atUS)
	return found, found != forever
}

func (t *txn) value(periods []QuotaPeriod) []Valuation {
	ids, accounts := make([]counterID, len(periods)), make([]string, len(periods))
	for i, p := range periods {
		ids[i], accounts[i] = p.total(), p.Account
	}
	slices.Sort(accounts)
	accounts = slices.Compact(accounts)
	timelines, valued := t.timelines(accounts), make([]Valuation, len(periods))
	timelineOf := func(p QuotaPeriod) *timeline {
		at, _ := slices.BinarySearch(accounts, p.Account)
		return &timelines[at]
	}
	credited := slices.DeleteFunc(slices.Clone(periods), func(p QuotaPeriod) bool { return !timelineOf(p).account(math.MaxInt64).GetHasCredits() })
	lotIDs := make([]store.Args, len(credited))
	for i, p := range credited {
		lotIDs[i] = store.Args{p.Account, p.Limit}
	}
	lots, draws := t.lots(lotIDs), t.drawsOf(credited)
	for i, used := range t.loadParts(ids) {
		p, pricer := periods[i], t.newPricer(periods[i], timelineOf(periods[i]))
		if len(credited) == 0 || credited[0] != p {
			valued[i] = pricer.value(used.sorted(), nil)
			continue
		}
		valued[i] = pricer.value(used.sorted(), draws[0].paying(lots[0], p.StartUS))
		// An open period's statement shows the credits as they are now.
		endUS := min(p.EndUS, max(t.nowUS, p.StartUS)+1)
		if slices.ContainsFunc(lots[0], func(lot balance.Lot) bool { return lot.BoughtUS < endUS }) {
			valued[i].Credits = new(draws[0].asOf(lots[0], endUS).Since(draws[0].asOf(lots[0], p.StartUS)))
		}
		credited, lots, draws = credited[1:], lots[1:], draws[1:]
	}
	return valued
}

// pricer finds the terms of each part of one period.
type pricer struct {
	QuotaPeriod
	txn      *txn
	timeline *timeline
	// last are the versions in force at the period's end, and floor those of a reprice.
	last, floor    versions
	hasLegacyUsage bool
}

func (t *txn) newPricer(p QuotaPeriod, history *timeline) *pricer {
	made := &pricer{QuotaPeriod: p, txn: t, timeline: history}
	made.last = made.before(p.EndUS)
	if floor := history.repricing(p.StartUS, p.EndUS); floor.policy != 0 && t.pastPolicy(floor.policy).quota(p.Limit) != nil {
		made.floor = floor
	}
	return made
}

func (p *pricer) before(atUS int64) versions {
	return versions{p.timeline.editions.before(atUS), p.txn.policy.editions.before(atUS)}
}

func (p *pricer) value(parts []part, lots balance.Lots) Valuation {
	p.hasLegacyUsage = len(parts) > 0 && parts[0].versions == versions{}
	var steps []balance.Step
	var priced []versions
	for len(parts) > 0 {
		size := 1
		for size < len(parts) && parts[size].versions == parts[0].versions {
			size++
		}
		under := p.pricedUnder(parts[:size])
		steps, priced, parts = append(steps, p.step(under, parts[:size])), append(priced, under), parts[size:]
	}
	valued := Valuation{Valuation: balance.Value(steps, lots...)}
	if valued.Split() {
		valued.Stretches = p.stretches(valued.Lines, priced)
	}
	return valued
}

// pricedUnder gives the versions whose terms price some parts, which were all recorded under the same ones.
func (p *pricer) pricedUnder(parts []part) versions {
	under := parts[0].versions
	switch {
	case under == versions{}:
		return p.legacyVersions().atLeast(p.floor)
	case !slices.ContainsFunc(parts, func(each part) bool { return each.Used != 0 }):
		under = under.atMost(p.last) // A correction can be made after the period.
	}
	return p.applicable(under)
}

func (p *pricer) applicable(under versions) versions {
	under = under.atLeast(p.floor)
	under.policy = p.txn.lastPolicyWith(p.Limit, under.policy, p.StartUS).Version
	return under
}

// legacyVersions are those on which the first release priced a whole period: the
// ones at its end, or from just before a policy gave its quota other periods.
func (p *pricer) legacyVersions() versions {
	before := func(atUS int64) versions {
		return versions{p.timeline.editions.legacyBefore(atUS), p.txn.policy.editions.legacyBefore(atUS)}
	}
	for untilUS := p.EndUS; untilUS > p.StartUS; {
		under := before(untilUS)
		policy, account := p.txn.pastPolicy(under.policy), p.timeline.account(under.account)
		quota := policy.quota(p.Limit)
		if quota == nil || policy.publishedUS >= untilUS {
			break
		}
		// A renewal or a new anchor may have cut it short.
		if whole := period.At(quota, account.GetAnchorUs(), account.GetRenewedUs(), p.StartUS); whole.StartUS == p.StartUS && whole.EndUS >= p.EndUS {
			return under
		}
		untilUS = policy.publishedUS
	}
	return before(p.EndUS)
}

func (p *pricer) step(under versions, parts []part) balance.Step {
	step := balance.Step{Terms: p.terms(under, 0), Version: parts[0].account}
	for _, each := range parts {
		if each.owner == owner.Account {
			step.Account = each.Figures
			continue
		}
		key := balance.KeyStep{ID: each.owner.Key(), Figures: each.Figures}
		if step.Terms.PerKey {
			key.Terms = p.terms(under, key.ID)
		}
		key.IsInternal = each.Corrected != 0 && p.timeline.key(key.ID, under.account).GetInternal()
		step.Keys = append(step.Keys, key)
	}
	return step
}

// terms are those of the account, or of one of its keys. A quota that the policy
// lacks, or an account that a restore has lost, includes nothing and has no price.
func (p *pricer) terms(under versions, key uint64) balance.Terms {
	policy, account := p.txn.pastPolicy(under.policy), p.timeline.account(under.account)
	quota := policy.quota(p.Limit)
	if quota == nil || account == nil {
		return balance.Terms{Plan: account.GetPlan()}
	}
	plan, caller := policy.Terms(account.Plan, quota), terms.Caller{AccountOverrides: account.Overrides, HasKey: key != 0}
	if key != 0 {
		caller.KeyOverrides = p.timeline.key(key, under.account).GetOverrides()
	}
	caps, _ := terms.Caps(quota, plan, caller)
	return balance.Terms{Plan: account.Plan, Cap: caps[0], PerKey: plan.Per == edgev1.Per_PER_KEY, Price: policy.price(quota, account, caps[0])}
}
