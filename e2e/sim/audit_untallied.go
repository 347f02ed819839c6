package sim

import (
	"context"
	"slices"

	"github.com/allotproxy/allot/internal/owner"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

// This file audits the figures of values and of the whole API. Their caps are audited with all others.

// lineOf names, as the wire does, the counter that a visit has under a limit that is not tallied.
func (v *visit) lineOf(l *limit) line {
	if l.global {
		return line{owner.GlobalAccount, uint64(owner.Global), l}
	}
	return valueLine(v.account, l, v.value(l))
}

func valueLine(a *account, l *limit, value string) line {
	return line{a.id, uint64(owner.OfValue(terms.ID(l.name), value)), l}
}

func (t *trial) auditUntallied(served []*visit) {
	var audited []line
	for _, v := range t.visits {
		for _, l := range limits {
			if l.tallied() || t.editions[0].prices(v.route)[l] == 0 || slices.Contains(audited, v.lineOf(l)) {
				continue
			}
			audited = append(audited, v.lineOf(l))
			t.auditReported(v.lineOf(l), served)
			if l.kind == edgev1.Kind_KIND_QUOTA {
				t.auditStored(v, l, served)
			}
		}
	}
	if len(audited) > 0 {
		t.auditUnbilled()
	}
}

// auditReported requires that a counter was charged, over all periods, for what was served and for nothing else.
func (t *trial) auditReported(use line, served []*visit) {
	var owed bounds
	for _, v := range served {
		if v.countsOn(use) {
			// Exception: a proxy that is cut off counts a rate limit by itself.
			alone := v.trusted() && use.limit.kind != edgev1.Kind_KIND_QUOTA
			owed = owed.plus(possibly(v.charged(use.limit), v.thread.proxy.alive() && !alone))
		}
	}
	if !owed.hold(t.spent[use]) {
		t.fail("all or nothing: %q/%x was charged %v %s, and from %v to %v were served", use.account, use.key>>48, t.spent[use], use.limit.name, owed.least, owed.most)
	}
}

// auditStored requires the same of the ledger's figure for the open period of a visit's quota, and that none of it is still lent.
func (t *trial) auditStored(of *visit, l *limit, served []*visit) {
	use, startUS := of.lineOf(l), int64(0)
	if t.lengthUS(l) > 0 {
		startUS = t.periodAt(t.accountNamed(use.account), l, t.wall(t.now).UnixMicro()).startUS
	}
	var owed bounds
	for _, v := range served {
		if v.countsOn(use) && slices.Contains(v.periods[l], startUS) {
			owed = owed.plus(possibly(v.charged(l), v.thread.proxy.alive() && len(v.periods[l]) == 1))
		}
	}
	counter := t.storedCounter(of, l)
	if !owed.hold(t.amount(counter.Used)) {
		t.fail("billed once: the ledger's %s for %v is at %s, and should be from %v to %v", l.name, of, counter.Used, owed.least, owed.most)
	}
	if t.amount(counter.Lent) != 0 {
		t.fail("convergence: %s of %s for %v are still lent", counter.Lent, l.name, of)
	}
	if owed.least > 0 && owed.least == owed.most {
		t.counts["untallied counters known exactly"]++
	}
}

// storedCounter gives an unused counter if the ledger has none.
func (t *trial) storedCounter(v *visit, l *limit) *adminv1.Counter {
	if l.global {
		usage, err := t.control.admin.GetGlobalUsage(context.Background(), &adminv1.GetGlobalUsageRequest{})
		t.must(err)
		return usage.Limits[slices.IndexFunc(usage.Limits, func(c *adminv1.Counter) bool { return c.Name == l.name })]
	}
	for _, listed := range t.valuesOf(v.account, l).Values {
		if listed.Value == v.value(l) {
			return listed.Counter
		}
	}
	return &adminv1.Counter{Used: "0", Lent: "0"}
}

func (t *trial) valuesOf(a *account, l *limit) *adminv1.ListValuesResponse {
	listed, err := t.control.admin.ListValues(context.Background(), &adminv1.ListValuesRequest{Account: a.id, Limit: l.name})
	t.must(err)
	return listed
}

// auditUnbilled requires that no statement, draft or history has any of these limits.
func (t *trial) auditUnbilled() {
	var names []string
	for _, a := range append([]*account{t.steady}, t.accounts...) {
		for _, stated := range t.statementLines(a) {
			names = append(names, stated.Limit)
		}
		history, err := t.control.admin.GetUsageHistory(context.Background(), &adminv1.GetUsageHistoryRequest{Account: a.id})
		t.must(err)
		for _, row := range history.Rows {
			names = append(names, row.Limit)
		}
	}
	for _, l := range limits {
		if !l.tallied() && slices.Contains(names, l.name) {
			t.fail("billed once: %s only protects, and is on a statement or in a history", l.name)
		}
	}
}
