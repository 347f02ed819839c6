package ledger

import (
	"strings"
	"time"
)

func leasesUnderAPeriodsOldAndNewNameShareItsCap(w *world) {
	acme, p, q := w.create("acme", "free"), w.proxy("p"), w.proxy("q")
	first := w.meter(acme, "cycle").Period
	p.holds(acme, ask{limit: "cycle", used: 30, need: 50}, 50)
	handBack := p.batch(acme, ask{limit: "cycle", used: 5})
	w.pass(time.Hour)
	w.update(acme, AccountEdit{AnchorUS: new(first.StartUS - 5*secondUS)})

	lease := q.holds(acme, ask{limit: "cycle", least: 40, need: 40}, 0)
	same(w, "the period to show", [2]int64{lease.PeriodStartUs, lease.PeriodEndUs}, [2]int64{first.StartUS, first.EndUS - 5*secondUS})
	same(w, "recalls", p.recalls(), []holder{acme})
	p.send(handBack)
	q.holds(acme, ask{limit: "cycle", need: 100}, 65)
	w.expect(acme, "cycle", 35, 65)

	same(w, "leases listed", len(must(w.Leases(w.t.Context(), "q"))), 1)
	must(w.ReleaseProxy(w.t.Context(), "test", "q"))
	w.expect(acme, "cycle", 35, 0)
}

// On the first of a month, the month and the day have one name.
func aLeaseMovesWhenItsNameMeansANewPeriod(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	w.clockUS.Store(w.meter(acme, "units").Period.EndUS + hourUS)
	p.holds(acme, ask{limit: "units", used: 30, need: 50}, 50)
	account, policy := must(w.Account(w.t.Context(), "acme")).Version, w.version
	w.pass(time.Minute)
	w.usePolicy(strings.Replace(testPolicy, "quota: month", "quota: day", 1))

	batch := p.batch(acme, ask{limit: "units", used: 7, need: 100})
	batch.Reports[0].Tallies[0].AccountVersion, batch.Reports[0].Tallies[0].PolicyVersion = account, policy
	same(w, "held", p.send(batch).Leases[0].Held, 100*one)
	w.expect(acme, "units", 0, 100)
	same(w, "months with the late usage and no lease", w.number("SELECT count(*) FROM counters WHERE used = $1 AND lent = 0", 37*one), 1)
}

func oldAnchorsAreForgotten(w *world) {
	w.create("acme", "free")
	for range 200 {
		w.pass(24 * time.Hour)
		w.renew("acme")
	}
	same(w, "anchors kept", len(must(w.Account(w.t.Context(), "acme")).anchors), 37)
}

func steadyUsageWritesNothingByVersion(w *world) {
	const rows = "SELECT count(*) FROM usage_by_version"
	acme, p := w.create("acme", "pro"), w.proxy("p")
	for plan, want := range []int64{0, 1, 2} {
		for range 3 {
			p.report(acme, ask{limit: "units", used: 1})
		}
		same(w, "rows", w.number(rows), want)
		w.update(acme, AccountEdit{Plan: []string{"free", "soft", "open"}[plan]})
	}
}
