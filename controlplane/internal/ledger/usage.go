package ledger

import (
	"context"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
)

// Meter is one counter as it stands.
type Meter struct {
	Limit *edgev1.Limit
	// Key is zero for the account's own counter. Under a limit that counts per key, that is its callers' without a key.
	Key uint64
	// Value is set in the meters of Values.
	Value string
	balance.Balance
	// Period is {0, math.MaxInt64} for all but a quota that resets.
	Period period.Period
	// ResetUS is when a period ends, a bucket is full, or a window's oldest use leaves it. Zero is never.
	ResetUS                  int64
	Lent                     amount.Amount
	Requests, ShadowRefusals int64
	// Unknown is true for a rate limit whose use was not read: its store is
	// down, or each proxy counts it alone.
	Unknown bool

	// Price is that of overage under the present terms.
	Price balance.Price
	// Overage is what was used beyond a soft cap in this period, under any terms,
	// and Owed what that comes to. Only the meters of a Usage have them.
	Overage amount.Amount
	Owed    []balance.Money
	// OwedAtCeiling is what Owed would be there.
	OwedAtCeiling []balance.Money

	counter *counter
	owner   owner.ID
	revoked bool
}

// Usage is an account's counters, in the policy's order of limits.
type Usage struct {
	Account Account
	Policy  *Policy
	Meters  []Meter
	// Owed is what the open periods have come to, with those that no longer have a meter.
	Owed []balance.Money
}

// Usage reads every counter that caps an account or one of its keys.
func (l *Ledger) Usage(ctx context.Context, id string) (usage Usage, err error) {
	if err := l.expireHolds(ctx); err != nil {
		return Usage{}, err
	}
	err = l.read(ctx, func(t *txn) error {
		account, err := t.account(id)
		if err == nil {
			usage = t.usage(account, t.openPeriods(id))
		}
		return err
	})
	if err != nil {
		return Usage{}, err
	}
	l.peekRates(ctx, id, usage.Meters)
	return usage, nil
}

// openPeriods names the account's counters of the periods that have been used and have not ended.
func (t *txn) openPeriods(account string) (open []counterID) {
	unbilled, _ := t.unbilled([]string{account}, false)
	for _, p := range unbilled {
		if p.EndUS > t.nowUS {
			open = append(open, p.total())
		}
	}
	return open
}

// usage reads an account's meters, and what it owes for some periods.
func (t *txn) usage(account Account, owing []counterID) Usage {
	usage := Usage{Account: account, Policy: t.policy, Meters: t.meters(account)}
	var periods orderedMap[counterID, QuotaPeriod]
	add := func(p QuotaPeriod) {
		if slot, added := periods.at(p.total()); added {
			*slot = p
		}
	}
	for _, m := range usage.Meters {
		if m.Limit.Kind == edgev1.Kind_KIND_QUOTA {
			add(QuotaPeriod{account.Id, m.Limit.Id, m.Period})
		}
	}
	unbilled, _ := t.unbilled([]string{account.Id}, false)
	for _, p := range unbilled {
		if slices.Contains(owing, p.total()) {
			add(p)
		}
	}
	list := make([]QuotaPeriod, len(periods.values))
	for i, p := range periods.values {
		list[i] = *p
	}
	var owed []balance.Line
	for i, valued := range t.value(list) {
		if slices.Contains(owing, periods.keys[i]) {
			owed = append(owed, valued.Lines...)
		}
		usage.showValue(list[i], valued.Valuation)
	}
	usage.Owed, _ = balance.Owed(owed)
	return usage
}

// showValue gives each meter of a period its lines. Where keys share the account's allowance, all lines are the account's.
func (u *Usage) showValue(p QuotaPeriod, valued balance.Valuation) {
	lines := map[uint64][]balance.Line{}
	quota := u.Policy.quota(p.Limit)
	for _, line := range valued.Lines {
		if quota != nil && u.Policy.perKey(quota, u.Account.Account) {
			lines[line.Key] = append(lines[line.Key], line)
		} else {
			lines[0] = append(lines[0], line)
		}
	}
	for i := range u.Meters {
		if m := &u.Meters[i]; m.counter.total() == p.total() {
			if m.Owed, m.Overage = balance.Owed(lines[m.Key]); m.Cap.Ceiling > 0 {
				m.OwedAtCeiling = balance.OwedAtCeiling(lines[m.Key], m.Balance, m.Price)
			}
			if m.owner != owner.Keyless {
				m.Internal = valued.Internal[m.Key]
			}
		}
	}
}

// meters loads an account's current counters. A revoked key's is left out once it is empty.
func (t *txn) meters(account Account) (meters []Meter) {
	keys := t.keysOf(account.Id)
	keyless := !slices.ContainsFunc(keys, func(key Key) bool { return key.RevokedUS == 0 })
	for _, limit := range t.policy.Limits {
		if !admission.IsTallied(limit) {
			continue
		}
		total, open := t.currentCounter(limit, account, owner.Account)
		add := func(key Key) {
			if bound, ok := t.policy.Cap(limit, account.Account, key.Key); ok {
				meters = append(meters, Meter{
					Limit: limit, Key: key.GetId(), Balance: balance.Balance{Cap: bound}, Period: open, Unknown: isRate(limit.Kind),
					Price:   t.policy.price(limit, account.Account, bound),
					counter: t.counter(total.of(owner.ID(key.GetId()))), revoked: key.RevokedUS != 0,
					owner: t.policy.countedOwner(limit, account.Account, owner.ID(key.GetId())),
				})
			}
		}
		if keyless || t.policy.capsAccount(limit, account.Account) {
			add(Key{})
		}
		for _, key := range keys {
			add(key)
		}
	}
	t.fillAll(meters)
	return slices.DeleteFunc(meters, func(m Meter) bool { return m.revoked && m.counter.Totals == Totals{} })
}

func (t *txn) fillAll(meters []Meter) {
	t.load()
	for i := range meters {
		t.fill(&meters[i])
	}
}

func (t *txn) fill(m *Meter) {
	c := m.counter
	m.Balance, m.Lent, m.Requests, m.ShadowRefusals = t.balanceOf(c, m.owner, m.Cap), c.lent, c.Requests, c.ShadowRefusals
	if m.owner == owner.Keyless {
		m.Lent -= c.lentToKeys
	}
	if m.Period.EndUS != neverUS {
		m.ResetUS = m.Period.EndUS
	}
}
