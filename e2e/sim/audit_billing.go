package sim

import (
	"context"
	"slices"
	"strconv"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

func (k *key) number() uint64 {
	if k == nil {
		return 0
	}
	return k.id
}

func (v *visit) countsOn(use line) bool {
	if !use.limit.tallied() {
		return use == v.lineOf(use.limit)
	}
	return v.account.id == use.account && (use.key == 0 || use.key == v.key.number())
}

// auditReadings requires that the ledger was at no time ahead of the upstream.
func (t *trial) auditReadings(served []*visit) {
	for _, r := range t.readings {
		var most amount.Amount
		for _, startUS := range t.startsMeant(r) {
			level := t.recordedBy(r.line, startUS, r.at) - t.refundedBy(r.line, startUS, r.at)
			for _, v := range served {
				if v.countsOn(r.line) && v.decidingAt <= r.at && slices.Contains(v.periods[r.limit], startUS) {
					level += v.charged(r.limit)
				}
			}
			most = max(most, level)
		}
		if r.amount > most {
			t.fail("billed once: at %v the ledger had %v %s for %s, and %v were served", r.at, r.amount, r.limit.name, r.account, most)
		}
	}
}

// auditRates requires that buckets and windows were charged only for requests that went upstream.
func (t *trial) auditRates(served []*visit) {
	for _, a := range t.accounts {
		for _, k := range append([]*key{nil}, a.keys...) {
			for _, l := range []*limit{burst, paced, recent} {
				use, most := line{a.id, k.number(), l}, amount.Amount(0)
				for _, v := range served {
					if v.countsOn(use) {
						most += v.charged(l)
					}
				}
				if t.spent[use] > most {
					t.fail("all or nothing: %s was charged %v %s, and %v were served", a.id, t.spent[use], l.name, most)
				}
			}
		}
	}
}

// auditHistory requires that each key is billed what it was served, over all periods.
func (t *trial) auditHistory(a *account, served []*visit) {
	if !slices.ContainsFunc(served, func(v *visit) bool { return v.account == a }) && len(a.keys) == 0 {
		return // A guest has no account until it is first seen.
	}
	history, err := t.control.admin.GetUsageHistory(context.Background(), &adminv1.GetUsageHistoryRequest{Account: a.id, By: []string{"key", "model"}})
	t.must(err)
	t.auditModels(a, history.Rows, served)
	for _, k := range append([]*key{nil}, a.keys...) {
		for _, l := range historyLimits {
			var billed amount.Amount
			for _, row := range history.Rows {
				if id, _ := render.ParseKeyID(row.KeyId); row.Limit == l.name && id == k.number() {
					billed += t.amount(row.Used)
				}
			}
			if least, most := t.owed(a, k, l, served); billed < least || billed > most {
				t.fail("billed once: %s/%x is billed %v %s, for %v served and at least %v owed", a.id, k.number()>>48, billed, l.name, most, least)
			}
		}
	}
}

// auditModels requires that usage is filed under the dimension that its request had.
func (t *trial) auditModels(a *account, rows []*adminv1.UsageRow, served []*visit) {
	billed, least, most := map[string]amount.Amount{}, map[string]amount.Amount{}, map[string]amount.Amount{}
	for _, row := range rows {
		billed[row.Dimensions["model"]] += t.amount(row.Used)
	}
	for _, v := range served {
		for _, l := range historyLimits {
			if v.account == a {
				least[v.model], most[v.model] = least[v.model]+v.surelyBilled(l), most[v.model]+v.charged(l)
			}
		}
	}
	for _, r := range a.recordings {
		least[""], most[""] = least[""]+r.amount, most[""]+r.amount
	}
	for _, model := range models {
		if billed[model] < least[model] || billed[model] > most[model] {
			t.fail("billed once: %s is billed %v under the model %q, for %v served", a.id, billed[model], model, most[model])
		}
	}
}

// owed gives two figures only if a proxy was killed. Exception: that loses its unacknowledged usage.
func (t *trial) owed(a *account, k *key, l *limit, served []*visit) (least, most amount.Amount) {
	least = a.recorded(l, func(r *recording) bool { return r.key == k })
	most = least
	for _, v := range served {
		if v.account == a && v.key == k {
			least, most = least+v.surelyBilled(l), most+v.charged(l)
		}
	}
	for _, p := range t.proxies {
		if !p.alive() {
			least += t.acknowledged[proxyLine{p, line{a.id, k.number(), l}}]
		}
	}
	return least, most
}

func (v *visit) surelyBilled(l *limit) amount.Amount {
	if !v.thread.proxy.alive() {
		return 0
	}
	return v.charged(l)
}

// halfReported is usage that may be in only one of the account's and the key's counters.
// Exception: a key with a cap of its own reports to the two apart, and its proxy can die in between.
func (v *visit) halfReported(l *limit) amount.Amount {
	if v.thread.proxy.alive() || !v.anyTerms(l, func(caps []ceiling) bool { return latest(caps).extra }) {
		return 0
	}
	return v.charged(l)
}

// auditCounters requires the same of the counters of the current period.
func (t *trial) auditCounters(a *account, served []*visit) {
	usage, err := t.control.admin.GetUsage(context.Background(), &adminv1.GetUsageRequest{Account: a.id})
	t.must(err)
	for _, counter := range usage.Limits {
		if counter.Kind != "quota" {
			continue
		}
		id, _ := render.ParseKeyID(counter.KeyId) // Zero for the account's own.
		use := line{a.id, id, limits[slices.IndexFunc(limits, func(l *limit) bool { return l.name == counter.Name })]}
		startUS := counter.PeriodStart.AsTime().UnixMicro()
		least := t.recordedBy(use, startUS, forever)
		most := least
		for _, v := range served {
			periods := v.periods[use.limit]
			switch {
			case !v.countsOn(use) || !slices.Contains(periods, startUS):
			case id == 0 && v.key != nil && countsPerKey(latest(a.standings).plan, use.limit):
				// The account's counter is then that of its callers without a key.
				least, most = least-v.halfReported(use.limit), most+v.halfReported(use.limit)
			case len(periods) == 1:
				least, most = least+v.surelyBilled(use.limit), most+v.charged(use.limit)
			default:
				most += v.charged(use.limit)
			}
		}
		if used := t.amount(counter.Used) + t.refundedBy(use, startUS, forever); used < least || used > most {
			t.fail("billed once: the counter %s of %s/%x is at %v, and should be from %v to %v", counter.Name, a.id, id>>48, used, least, most)
		}
	}
}

// auditHolds requires the ledger to have the holds that the upstream has.
func (t *trial) auditHolds(a *account, served []*visit) {
	if !slices.ContainsFunc(served, func(v *visit) bool { return v.account == a && v.route == takeSeat }) {
		return
	}
	listed, err := t.control.admin.ListHolds(context.Background(), &adminv1.ListHoldsRequest{Account: a.id})
	t.must(err)
	for _, v := range t.visits {
		if v.account != a || v.route != takeSeat {
			continue
		}
		held := slices.ContainsFunc(listed.Holds, func(h *adminv1.Hold) bool { return h.Id == strconv.Itoa(v.id) })
		// Exception: a killed proxy loses its last changes.
		takeLost := v.thread.proxy.reportedBy(v.answeredAt) == forever
		releaseLost := slices.ContainsFunc(served, func(x *visit) bool {
			return x.seat == v && x.succeeded() && x.thread.proxy.reportedBy(x.answeredAt) == forever
		})
		// Exception: holds are ordered by time, and two proxies' clocks can differ by a
		// message's flight and the millisecond that each leaves uncorrected.
		releaseTooSoon := slices.ContainsFunc(served, func(x *visit) bool {
			return x.seat == v && x.succeeded() && x.thread.proxy != v.thread.proxy &&
				x.answeredAt-v.decidedAt <= mostLatency+2*time.Millisecond
		})
		if exists := v.succeeded() && v.unseatedAt == forever; held && !exists && !releaseLost && !releaseTooSoon || !held && exists && !takeLost {
			t.fail("billed once: the hold of %v exists upstream (%t) but in the ledger (%t)", v, exists, held)
		}
	}
}

func (w *world) amount(text string) amount.Amount {
	parsed, err := amount.Parse(text)
	w.must(err)
	return parsed
}
