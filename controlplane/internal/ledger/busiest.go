package ledger

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

// ratesRanked is how many of a rate limit's values are read to find the busiest.
const ratesRanked = 1000

// Values are the counters of a limit that counts by value, in one account.
type Values struct {
	Limit *edgev1.Limit
	// Count is how many values the account has now, of the Limit's MaxValues.
	Count   int64
	Busiest []Meter
}

// Values lists the values that have used most of a limit: of a quota's open period, or of a rate limit just now.
func (l *Ledger) Values(ctx context.Context, id, limitName string, size int) (values Values, err error) {
	size = PageSize(size)
	err = l.read(ctx, func(t *txn) error {
		account, err := t.account(id)
		if err != nil {
			return err
		}
		if values.Limit, err = t.policy.limitNamed(limitName); err != nil {
			return err
		}
		if values.Limit.By == "" {
			return refuse(Invalid, `limit %q has no "by", so it has no values`, limitName)
		}
		t.readValues(&values, account, size)
		return nil
	})
	if err != nil {
		return Values{}, err
	}
	l.peekRates(ctx, id, values.Busiest)
	slices.SortFunc(values.Busiest, func(a, b Meter) int { return cmp.Or(cmp.Compare(b.Used, a.Used), cmp.Compare(a.Value, b.Value)) })
	values.Busiest = values.Busiest[:min(size, len(values.Busiest))]
	return values, nil
}

func (t *txn) readValues(values *Values, account Account, size int) {
	limit := values.Limit
	open := t.openPeriod(limit, account)
	list := valueList{account.Id, limit.Id, open.StartUS}
	t.tx.Get("SELECT total FROM value_counts"+inValueList, list.args(), &values.Count)
	query, args := `SELECT id, value FROM limit_values v JOIN counters c ON c.account = v.account AND c.limit_id = v.limit_id
		AND c.kind = $5 AND c.start_us = v.start_us AND c.key_id = v.id
		WHERE v.account = $1 AND v.limit_id = $2 AND v.start_us = $3 ORDER BY used DESC, value LIMIT $4`, list.args(size, int64(untalliedQuota))
	if isRate(limit.Kind) {
		query, args = "SELECT id, value FROM limit_values"+inValueList+" ORDER BY due_us DESC, id LIMIT $4", list.args(ratesRanked)
	}
	t.tx.Query(query, args, func(row store.Row) {
		var id owner.ID
		var text string
		row.Scan(&id, &text)
		m := t.untalliedMeter(limit, account, id, open)
		m.Value, m.Cap = text, admission.ValueCap(limit, t.policy.Terms(account.Plan, limit), account.Overrides, id)
		values.Busiest = append(values.Busiest, m)
	})
	t.fillAll(values.Busiest)
}

// overriddenValues gives a meter for each override that an edit names under a limit that counts by value.
// Each has a limit of its own, with the override's name.
func (t *txn) overriddenValues(account Account, edit AccountEdit) (meters []Meter) {
	for _, name := range slices.Concat(slices.Sorted(maps.Keys(edit.Set)), edit.Unset) {
		limit, err := t.policy.overridable(name, false)
		if err != nil || limit.By == "" {
			continue
		}
		n := parseOverride(name)
		m := t.untalliedMeter(limit, account, owner.ID(n.id()), t.openPeriod(limit, account))
		m.Cap, m.Unknown = admission.ValueCap(limit, t.policy.Terms(account.Plan, limit), account.Overrides, m.owner), m.Unknown || n.part != ofValue
		m.Limit = &edgev1.Limit{Id: n.id(), Name: name, Kind: limit.Kind, Cycle: limit.Cycle, SpanUs: limit.SpanUs, Months: limit.Months, By: limit.By}
		meters = append(meters, m)
	}
	t.fillAll(meters)
	return meters
}

// GlobalUsage reads the counters of the limits that have `per: global`.
func (l *Ledger) GlobalUsage(ctx context.Context) (meters []Meter, err error) {
	err = l.read(ctx, func(t *txn) error {
		for _, limit := range t.policy.Limits {
			if isGlobal(limit) {
				m := t.untalliedMeter(limit, wholeAPI, owner.Global, t.openPeriod(limit, wholeAPI))
				m.Cap = globalCap(limit)
				meters = append(meters, m)
			}
		}
		t.fillAll(meters)
		return nil
	})
	if err != nil {
		return nil, err
	}
	l.peekRates(ctx, owner.GlobalAccount, meters)
	return meters, nil
}

func (t *txn) untalliedMeter(limit *edgev1.Limit, account Account, id owner.ID, open period.Period) Meter {
	return Meter{
		Limit: limit, Period: open, Unknown: isRate(limit.Kind) || limit.Local, owner: id,
		counter: t.counter(counterID{account.Id, limit.Id, untalliedQuota, open.StartUS, id}),
	}
}
