package ledger

import (
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

func repeatedAndReorderedReportsAreBilledOnce(w *world) {
	acme, p := w.create("acme", "pro"), w.proxy("p")
	p.holds(acme, ask{limit: "units", need: 100}, 100)
	first := p.batch(acme, ask{limit: "units", used: 60, keep: 40, need: 70})
	same(w, "held", p.send(first).Leases[0].Held, 70*one)
	w.restart()
	same(w, "held on a repeat", p.send(first).Leases[0].Held, 70*one)
	second := p.batch(acme, ask{limit: "units", used: 40, keep: 5})
	must(p.trySend(second, second, first))
	w.expect(acme, "units", 100, 5)
	same(w, "history", must(w.History(w.t.Context(), HistoryQuery{Account: "acme"})),
		[]HistoryRow{{Limit: "units", Totals: Totals{Used: 100 * amount.One, Requests: 100}}})
}

func oneBatchMayReportACounterTwice(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	batch := p.batch(acme, ask{limit: "units", used: 3}, ask{limit: "units", used: 4})
	p.send(batch)
	p.send(batch)
	w.expect(acme, "units", 7, 0)
}

func racingProxiesSpendExactlyTheCap(w *world) {
	accounts := []holder{w.create("a", "free"), w.create("b", "free"), w.create("c", "free")}
	for _, account := range accounts {
		w.proxy("early").report(account, ask{limit: "units", used: 60})
	}
	var served atomic.Int64
	var racing sync.WaitGroup
	for i := range 3 {
		p := w.proxy(fmt.Sprint("p", i))
		racing.Go(func() {
			held := make([]int64, len(accounts))
			for busy := true; busy; {
				// Each proxy names the accounts in another order, to tempt a deadlock.
				var batches []*edgev1.Batch
				for j := range accounts {
					batches = append(batches, p.batch(accounts[(i+j)%3], ask{limit: "units", used: held[j], least: 1, need: 3}))
				}
				busy = false
				for j, receipt := range must(p.trySend(batches...)).Receipts {
					held[j] = receipt.Leases[0].Held / one
					served.Add(held[j])
					busy = busy || held[j] > 0
				}
			}
		})
	}
	racing.Wait()
	same(w, "served", served.Load(), 3*40)
	for _, account := range accounts {
		w.expect(account, "units", 100, 0)
	}
}

func unitsHeldElsewhereAreRecalled(w *world) {
	acme, a, b := w.create("acme", "free"), w.proxy("a"), w.proxy("b")
	a.holds(acme, ask{limit: "units", need: 100}, 100)
	for range 3 {
		same(w, "recalling", b.holds(acme, ask{limit: "units", least: 1}, 0).Recalling, true)
	}
	same(w, "recalls in one instant", a.recalls(), []holder{acme})
	w.pass(100 * time.Millisecond)
	b.report(acme, ask{limit: "units", least: 1})
	same(w, "recalls 100 ms later", a.recalls(), []holder{acme})

	a.holds(acme, ask{limit: "units", used: 98}, 0)
	same(w, "recalling for more than is left", b.holds(acme, ask{limit: "units", least: 3}, 0).Recalling, false)
	same(w, "used", b.holds(acme, ask{limit: "units", least: 2}, 2).Used, 98*one)
}

func debtPastTheCapRecallsOtherLeases(w *world) {
	acme, a, b := w.create("acme", "free"), w.proxy("a"), w.proxy("b")
	a.holds(acme, ask{limit: "units", need: 30}, 30)
	b.report(acme, ask{limit: "units", used: 70})
	same(w, "recalls while all fits", a.recalls(), nil)
	b.report(acme, ask{limit: "units", used: 1})
	same(w, "recalls", a.recalls(), []holder{acme})
}

func aKeepWithNoLeaseIsLentOnlyWhatIsFree(w *world) {
	acme, a, b := w.create("acme", "free"), w.proxy("a"), w.proxy("b")
	a.holds(acme, ask{limit: "units", need: 90}, 90)
	b.holds(acme, ask{limit: "units", keep: 50}, 10)
	a.holds(acme, ask{limit: "units", used: 20, keep: 90}, 70)
	w.expect(acme, "units", 20, 80)
}

func aKeysOwnCapLeavesTheRestToOtherKeys(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	w.update(acme, AccountEdit{Set: Overrides{"units": 10 * amount.One}})
	capped, other := w.addKey(acme, KeyEdit{Set: Overrides{"units": 2 * amount.One}}), w.addKey(acme, KeyEdit{})
	p.holds(capped, ask{limit: "units", least: 1, need: 50}, 2)
	p.holds(acme, ask{limit: "units", least: 1, need: 50}, 10)
	p.holds(capped, ask{limit: "units", used: 2, least: 1, posting: edgev1.Posting_POSTING_KEY}, 0)
	p.holds(acme, ask{limit: "units", used: 2, need: 50, by: capped, posting: edgev1.Posting_POSTING_ACCOUNT}, 8)
	p.holds(other, ask{limit: "units", need: 50}, 0)
	w.expect(acme, "units", 2, 8)
	w.expect(capped, "units", 2, 0)
}

func aLoweredCapKeepsUsageAndReset(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	p.report(acme, ask{limit: "units", used: 35})
	before := w.meter(acme, "units")
	w.update(acme, AccountEdit{Set: Overrides{"units": 10 * amount.One}})
	same(w, "recalling", p.holds(acme, ask{limit: "units", least: 1, want: 5}, 0).Recalling, false)
	after := w.meter(acme, "units")
	same(w, "used and remaining", [2]amount.Amount{after.Used, after.Remaining()}, [2]amount.Amount{35 * amount.One, 0})
	same(w, "reset", after.ResetUS, before.ResetUS)
}

func poolingKeysKeepsTheirUsageAndLeases(w *world) {
	acme, a, b := w.create("acme", "keyed"), w.proxy("a"), w.proxy("b")
	first, second := w.addKey(acme, KeyEdit{}), w.addKey(acme, KeyEdit{})
	a.holds(first, ask{limit: "units", used: 30, need: 20}, 20)
	a.holds(second, ask{limit: "units", used: 40, need: 5}, 5)
	w.update(acme, AccountEdit{Plan: "free"})
	w.expect(acme, "units", 70, 25)
	same(w, "recalling", b.holds(acme, ask{limit: "units", least: 10}, 0).Recalling, true)
	same(w, "recalled keys", len(a.recalls()), 2)
	a.holds(first, ask{limit: "units", used: 1, need: 50}, 0)
	a.holds(second, ask{limit: "units"}, 0)
	b.holds(acme, ask{limit: "units", need: 50}, 29)
}

func unpoolingKeysKeepsTheirUsageAndLeases(w *world) {
	acme, a, b := w.create("acme", "free"), w.proxy("a"), w.proxy("b")
	key := w.addKey(acme, KeyEdit{})
	a.holds(acme, ask{limit: "units", used: 30, by: key, need: 50}, 50)
	w.update(acme, AccountEdit{Plan: "keyed"})
	w.expect(key, "units", 30, 0)
	same(w, "recalling", b.holds(key, ask{limit: "units", least: 30}, 0).Recalling, true)
	same(w, "recalls", a.recalls(), []holder{acme})
	a.holds(acme, ask{limit: "units", used: 10, by: key}, 0)
	b.holds(key, ask{limit: "units", need: 100}, 60)
}

func nothingMoreIsLentUnderDoubtfulTerms(w *world) {
	causes := []func(of holder, batch *edgev1.Batch) (stale bool){
		func(of holder, _ *edgev1.Batch) bool { w.update(of, AccountEdit{Name: new("new")}); return true },
		func(holder, *edgev1.Batch) bool { w.version--; return true },
		func(of holder, batch *edgev1.Batch) bool {
			batch.AccountVersion = w.update(of, AccountEdit{Suspended: new(true)}).Version
			return false
		},
		func(of holder, batch *edgev1.Batch) bool {
			must(w.RevokeKey(w.t.Context(), "test", of.key))
			batch.AccountVersion++
			return false
		},
	}
	p, version := w.proxy("p"), w.version
	for i, cause := range causes {
		key := w.addKey(w.create(fmt.Sprint("account", i), "keyed"), KeyEdit{})
		p.send(p.batch(key, ask{limit: "units", need: 20}))
		batch := p.batch(key, ask{limit: "units", used: 5, keep: 18, least: 30})
		stale := cause(key, batch)
		receipt := p.send(batch)
		same(w, fmt.Sprint("stale, cause ", i), receipt.Stale, stale)
		same(w, fmt.Sprint("sent the account, cause ", i), receipt.Account != nil, i == 0)
		same(w, fmt.Sprint("recalling, cause ", i), receipt.Leases[0].Recalling, false)
		w.expect(key, "units", 5, 15)
		w.version = version
	}
}

func softAndUnlimitedCountersOnlyLearnUsage(w *world) {
	p := w.proxy("p")
	for plan, overage := range map[string]amount.Amount{"soft": 30 * amount.One, "open": 0} {
		account := w.create(plan, plan)
		batch := p.batch(account, ask{limit: "units", used: 130, least: 1, want: 50}, ask{limit: "units", used: 9})
		batch.Reports[1].Tallies[0].Internal = true
		lease := p.send(batch).Leases[1]
		same(w, plan, [2]int64{lease.Held, lease.Used}, [2]int64{0, 139 * one})
		same(w, plan+" overage", w.meter(account, "units").Overage, overage)
	}
}

func aQuotaThatNeverResetsStaysSpent(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	p.report(acme, ask{limit: "trial", used: 5})
	w.restart()
	w.pass(366 * 24 * time.Hour)
	w.run(time.Minute)
	w.renew("acme")
	same(w, "used", p.holds(acme, ask{limit: "trial", least: 1}, 0).Used, 5*one)
}

func usageBelongsToThePeriodItNames(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	january, february := w.meter(acme, "units").Period, w.meter(acme, "units").Period.EndUS
	lentFrom := func(startUS, atUS int64) int64 {
		batch := p.batch(acme, ask{limit: "units", used: 1, need: 10})
		batch.Reports[0].PeriodStartUs = startUS
		w.clockUS.Store(atUS)
		return p.send(batch).Leases[0].Held / one
	}
	same(w, "two minutes ahead", lentFrom(february, february-2*minuteUS), 0)
	same(w, "five seconds ahead", lentFrom(february, february-5*secondUS), 10)
	same(w, "two seconds behind", lentFrom(january.StartUS, february+2*secondUS), 10)
	same(w, "a minute behind", lentFrom(january.StartUS, february+minuteUS), 0)
	same(w, "no period's start", lentFrom(february+1, february+minuteUS), 0)
	w.expect(acme, "units", 2, 10)
	same(w, "January", w.number("SELECT used FROM counters WHERE start_us = $1", january.StartUS), 2*one)
}

func aRenewalStartsAtZero(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	// The clock stands still, which must not make a new period of an old one.
	for round := range int64(3) {
		p.holds(acme, ask{limit: "cycle", used: 60, need: 100}, 40)
		late := p.batch(acme, ask{limit: "cycle", used: 7, keep: 3, need: 40})
		renewed := w.renew("acme")
		late.AccountVersion = renewed.Version
		same(w, "held of the old period", p.send(late).Leases[0].Held, 3*one)
		w.expect(acme, "cycle", 0, 0)
		same(w, "closed periods", w.number("SELECT count(*) FROM counters WHERE used = $1 AND end_us <= $2", 67*one, renewed.RenewedUs), round+1)
		same(w, "periods to bill", w.number("SELECT count(*) FROM unbilled WHERE end_us <= $1", renewed.RenewedUs), round+1)
	}
}

func countersSaturate(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	for range 3 {
		batch := p.batch(acme, ask{limit: "units", used: 1, least: 1})
		tally := batch.Reports[0].Tallies[0]
		tally.Amount, tally.Requests = math.MaxInt64, math.MaxInt64
		batch.Reports[0].Keep = math.MaxInt64
		lease := p.send(batch).Leases[0]
		same(w, "held and used", [2]int64{lease.Held, lease.Used}, [2]int64{0, math.MaxInt64})
	}
	same(w, "history", must(w.History(w.t.Context(), HistoryQuery{Account: "acme"}))[0].Totals, Totals{Used: amount.Max, Requests: math.MaxInt64})
}

func aBadBatchFailsNothingElse(w *world) {
	acme, rival, p := w.create("acme", "free"), w.create("rival", "keyed"), w.proxy("p")
	rivalKey := w.addKey(rival, KeyEdit{})
	spoilers := []func(*edgev1.Batch){
		func(b *edgev1.Batch) { b.Account = "lost" },
		func(b *edgev1.Batch) { b.Account = "nul\x00\xff" },
		func(b *edgev1.Batch) { b.Account = strings.Repeat("x", 5000) },
		func(b *edgev1.Batch) { b.Key = rivalKey.key },
		func(b *edgev1.Batch) { b.Reports[0].Limit = terms.ID("gone") },
		func(b *edgev1.Batch) { b.Reports[0].Kind = edgev1.Kind_KIND_GAUGE },
		func(b *edgev1.Batch) { b.Reports[0].Kind, b.Reports[0].Spent = edgev1.Kind_KIND_WINDOW, -1 },
		func(b *edgev1.Batch) { b.Reports[0].PeriodStartUs = math.MinInt64 },
		func(b *edgev1.Batch) { b.Reports[0].PeriodStartUs = math.MaxInt64 },
		func(b *edgev1.Batch) { b.Reports[0].Tallies[0].Amount, b.Reports[0].Need = -50*one, -one },
	}
	var batches []*edgev1.Batch
	for _, spoil := range spoilers {
		batches = append(batches, p.batch(acme, ask{limit: "units", used: 1, need: 5}))
		spoil(batches[len(batches)-1])
	}
	receipts := must(p.trySend(append(batches, p.batch(acme, ask{limit: "units", used: 10, need: 5}))...)).Receipts
	for i := range spoilers {
		same(w, fmt.Sprint("held by bad batch ", i), receipts[i].Leases[0].Held, 0)
	}
	w.expect(acme, "units", 11, 5)
	w.expect(rivalKey, "units", 0, 0)
	w.expect(w.create("lost", "free"), "units", 1, 0)
	same(w, "usage of a limit that is gone", w.number("SELECT used FROM counters WHERE limit_id = $1", terms.ID("gone")), one)

	w.refused(failure(p.trySend(make([]*edgev1.Batch, maxBatches+1)...)), Invalid, "513 batches")
	w.refused(failure(w.Sync(w.t.Context(), &edgev1.SyncRequest{})), Invalid, "proxy's id")
	// One would fail the statements of every account.
	same(w, "periods that no timestamp can hold", w.number("SELECT count(*) FROM unbilled WHERE start_us < $1 OR end_us > $2",
		time.Date(1, 1, 1, 0, 0, 0, 0, time.UTC).UnixMicro(), time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC).UnixMicro()), 0)
}

func aBucketOutlivesPolicyPushes(w *world) {
	acme, a, b := w.create("acme", "free"), w.proxy("a"), w.proxy("b")
	a.holds(acme, ask{limit: "rate", need: 10}, 10)
	same(w, "recalling", b.holds(acme, ask{limit: "rate", least: 1}, 0).Recalling, true)
	same(w, "recalls", a.recalls(), []holder{acme})
	a.holds(acme, ask{limit: "rate", used: 10}, 0)
	for range 20 {
		w.usePolicy(testPolicy)
	}
	same(w, "policy version", w.version, 1)
	w.usePolicy(testPolicy + "on_outage: deny\n")
	same(w, "retry in", b.holds(acme, ask{limit: "rate", least: 1}, 0).RetryInUs, 6*secondUS)
	w.expect(acme, "rate", 10, 0)
	same(w, "lease rows", w.number("SELECT count(*) FROM leases"), 0)

	w.pass(time.Minute)
	stale := b.batch(acme, ask{limit: "rate", least: 1})
	stale.AccountVersion++
	stale.Reports[0].Tallies = []*edgev1.Tally{{ShadowRefusals: 4}}
	b.send(stale)
	same(w, "held under old terms", b.send(stale).Leases[0].Held, 0)
	same(w, "shadow refusals", w.meter(acme, "rate").ShadowRefusals, 4)
}

func aKeysTotalIsKeptWhetherOrNotItIsRead(w *world) {
	acme := w.create("acme", "pro")
	key, p := w.addKey(acme, KeyEdit{}), w.proxy("p")
	viaAccount := func() *edgev1.Batch { return p.batch(acme, ask{limit: "units", used: 2, by: key}) }
	p.send(viaAccount())
	p.send(viaAccount())
	must(p.trySend(viaAccount(), p.batch(key, ask{limit: "units", used: 1, posting: edgev1.Posting_POSTING_KEY})))
	same(w, "the key's total", w.number("SELECT used FROM counters WHERE key_id = $1", key.key), 7*one)

	for range 2 {
		huge := viaAccount()
		huge.Reports[0].Tallies[0].Amount = int64(amount.Max)
		p.send(huge)
	}
	same(w, "the key's total, saturated", w.number("SELECT used FROM counters WHERE key_id = $1", key.key), int64(amount.Max))
}
