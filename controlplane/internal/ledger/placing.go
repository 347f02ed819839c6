package ledger

import (
	"cmp"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

// placement says where a tally's usage belongs: its hour, its period, and the versions that price it.
type placement struct {
	hour   int64
	period period.Period
	versions
	// The versions must be no older than those in force just before fromUS, and no
	// newer than those just before untilUS. Zero is no bound.
	fromUS, untilUS int64
}

// periodOf finds the period that a report names, for a proxy that knows some versions.
func (t *txn) periodOf(batch *batch, r *report, known versions) period.Period {
	startUS := r.PeriodStartUs
	if r.Kind != edgev1.Kind_KIND_QUOTA {
		return forever
	}
	if periods := t.policy.calendar(r.Limit, batch.account); periods != nil {
		if named, ok := periods.Named(startUS, known.account, known.policy); ok {
			return named
		}
	}
	if startUS == 0 {
		return forever
	}
	// The anchor or the policy that named it has been forgotten.
	unknown := period.Period{StartUS: startUS, EndUS: max(t.nowUS, startUS)}
	if r.limit != nil {
		unknown.EndUS = min(unknown.EndUS, period.At(r.limit, startUS, 0, startUS).EndUS)
	}
	return unknown
}

// isCurrent reports whether a report names a period that is near enough to now to lend from.
func (t *txn) isCurrent(batch *batch, r *report) bool {
	if batch.account.Account == nil || r.limit == nil {
		return false
	}
	named := r.named(batch)
	if named.StartUS != r.PeriodStartUs || named != forever && named.StartUS < batch.account.RenewedUs {
		return false
	}
	return named.StartUS <= t.nowUS+aheadUS && min(named.EndUS, r.period.EndUS) > t.nowUS-behindUS
}

// named is the period as a proxy with the present terms works it out.
func (r *report) named(batch *batch) period.Period {
	return period.At(r.limit, batch.account.AnchorUs, batch.account.RenewedUs, r.PeriodStartUs)
}

// place dates a tally. The proxy's word on the versions counts as far as the
// tally's hour and period bear it out.
func (t *txn) place(batch *batch, r *report, tally *edgev1.Tally) placement {
	p := placement{hour: tally.Hour, period: r.period, versions: batch.known}
	if p.hour <= 0 || p.hour > (t.nowUS+aheadUS)/hourUS {
		p.hour = t.nowUS / hourUS
	}
	latest, dated := versions{batch.account.GetVersion(), t.policy.Version}, tally.AccountVersion > 0 && tally.PolicyVersion > 0
	if dated {
		p.versions = versions{tally.AccountVersion, tally.PolicyVersion}.atMost(latest)
	}
	if p.versions != batch.known {
		p.period = t.periodOf(batch, r, p.versions)
	}
	if r.Kind != edgev1.Kind_KIND_QUOTA {
		return p
	}
	// A proxy that is cut off goes on under old terms, which must not price its usage for long.
	if p.versions != latest {
		p.fromUS = min(max(p.hour*hourUS, p.period.StartUS+1), p.period.EndUS)
	}
	// The batch's versions are those of when it was sent, which may be long after the usage.
	if p.untilUS = p.period.EndUS; !dated {
		p.untilUS = min(p.untilUS, max((p.hour+1)*hourUS, p.period.StartUS+1))
	}
	if p.untilUS > t.nowUS {
		p.untilUS = 0
	}
	return p
}

const selectVersionBefore = "SELECT version FROM past_terms WHERE account = $1 AND key_id = 0 AND since_us < $2 ORDER BY version DESC LIMIT 1"

// boundVersions applies the bounds of some batches' placements. Usually none has any.
func (t *txn) boundVersions(batches []*batch) {
	type bound struct {
		account string
		atUS    int64
	}
	var before orderedMap[bound, versions]
	each := func(visit func(*batch, *placement)) {
		for _, batch := range batches {
			for i := range batch.reports {
				for j := range batch.reports[i].placements {
					visit(batch, &batch.reports[i].placements[j])
				}
			}
		}
	}
	var bounds []store.Args
	each(func(batch *batch, p *placement) {
		for _, atUS := range [...]int64{p.fromUS, p.untilUS} {
			if atUS == 0 {
				continue
			}
			if found, added := before.at(bound{batch.Account, atUS}); added {
				*found, bounds = versions{1, t.policy.editions.before(atUS)}, append(bounds, store.Args{batch.Account, atUS})
			}
		}
	})
	if len(bounds) == 0 {
		return
	}
	t.tx.QueryMany(selectVersionBefore, bounds, func(i int, row store.Row) { row.Scan(&before.values[i].account) })
	each(func(batch *batch, p *placement) {
		floor := cmp.Or(before.byKey[bound{batch.Account, p.fromUS}], &p.versions)
		p.versions = p.atLeast(*floor)
		ceiling := cmp.Or(before.byKey[bound{batch.Account, p.untilUS}], &p.versions)
		p.versions = p.atMost(*ceiling)
	})
}
