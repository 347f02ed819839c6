package ledger

import (
	"fmt"
	"strings"
	"time"

	"github.com/allotproxy/allot/shared/amount"
)

var walletPolicy = strings.Replace(testPolicy, "plans:\n", "plans:\n  wallet: {units: {max: 0, cap: prepaid}}\n  roofed: {units: {max: 10, cap: soft, ceiling: 30}}\n", 1)

func (w *world) buy(of holder, units amount.Amount, expiresUS int64) {
	must(w.Grant(w.t.Context(), "test", Adjustment{
		Account: of.account, Limit: "units", Amount: units * amount.One, Reason: "an order", IdempotencyKey: fmt.Sprint(units, expiresUS), ExpiresUS: expiresUS,
	}))
}

var everything = ask{limit: "units", least: 1, need: 1000}

func noLeaseOutlivesItsLot(w *world) {
	w.usePolicy(walletPolicy)
	acme, a := w.create("acme", "wallet"), w.newProxy("a")
	a.holds(acme, everything, 0)
	w.buy(acme, 100, w.nowUS()+minuteUS)
	w.buy(acme, 5, Never)
	same(w, "the lease's life", a.holds(acme, everything, 105).TtlUs, minuteUS)
	kept := a.batch(acme, ask{limit: "units", keep: 105})
	w.pass(time.Minute)
	same(w, "whether terms from before the expiry are stale", a.send(kept).Stale, true)
	same(w, "the next lease's life", a.holds(acme, everything, 5).TtlUs, leaseTTLUS)
}

func twoPeriodsDoNotLendTheSameCredits(w *world) {
	w.usePolicy(walletPolicy)
	acme, a, b := w.create("acme", "wallet"), w.newProxy("a"), w.newProxy("b")
	w.buy(acme, 100, Never)
	a.holds(acme, ask{limit: "units", least: 1, need: 60}, 60)
	late := a.batch(acme, ask{limit: "units", used: 45})
	w.pass(22 * 24 * time.Hour)
	b.holds(acme, everything, 40)
	same(w, "a recall", b.report(acme, ask{limit: "units", used: 40, least: 1, need: 1}).Recalling, true)
	same(w, "whom it names", a.recalls(), []holder{acme})

	late.Reports = append(late.Reports, a.batch(acme, everything).Reports...)
	same(w, "the lease beside the old period's report", a.send(late).Leases[1].Held, 15*one)
	same(w, "the credits left", w.meter(acme, "units").Credits.Left, 15*amount.One)
}

func aCeilingIsLentLikeAHardCap(w *world) {
	w.usePolicy(walletPolicy)
	acme, a := w.create("acme", "roofed"), w.newProxy("a")
	a.holds(acme, everything, 30)
	a.holds(acme, ask{limit: "units", used: 25, least: 1, need: 1000}, 5)
	w.buy(acme, 7, Never)
	lease := a.holds(acme, everything, 12)
	same(w, "the room that the proxy works out", 30*one+lease.CeilingShift-lease.Used, 12*one)
	same(w, "the maximum and the remainder that it shows", [2]int64{10*one + lease.Granted - lease.Uncovered, 10*one - lease.Used}, [2]int64{17 * one, 7 * one})
	a.holds(acme, ask{limit: "units", used: 7, least: 1, need: 1000}, 5)
	must(w.UpdateAccount(w.t.Context(), "test", "acme", AccountEdit{Set: Overrides{"units": 100 * amount.One, "units.ceiling": 120 * amount.One}}))
	a.holds(acme, everything, 73)
}

func lateUsageThatAnExpiredLotPaysForTakesNoRoom(w *world) {
	w.usePolicy(walletPolicy)
	acme, a := w.create("acme", "roofed"), w.newProxy("a")
	w.buy(acme, 50, w.nowUS()+minuteUS)
	w.pass(time.Second)
	validUS := w.nowUS()
	a.holds(acme, everything, 80)
	late := a.batch(acme, ask{limit: "units", used: 35})
	w.pass(time.Minute)
	lease := a.send(late).Leases[0]
	same(w, "the room that the proxy works out", 30*one+lease.CeilingShift-lease.Used, 20*one)
	same(w, "the credits that it is told have expired", lease.Credits.Expired, 25*one)

	a.holds(acme, everything, 20)
	a.recalls()
	must(w.Record(w.t.Context(), []UsageEvent{{Account: "acme", Limit: "units", Amount: 25 * amount.One, AtUS: validUS, IdempotencyKey: "job"}}))
	same(w, "the recalls after usage that the lot pays for", a.recalls(), nil)
}

func recordedUsageRecallsWhatIsNoLongerThere(w *world) {
	acme, a := w.create("acme", "free"), w.proxy("a")
	a.holds(acme, ask{limit: "units", least: 1, need: 60}, 60)
	record := func(units amount.Amount) {
		must(w.Record(w.t.Context(), []UsageEvent{{Account: "acme", Limit: "units", Amount: units * amount.One, IdempotencyKey: units.String()}}))
	}
	record(40)
	same(w, "the recalls while the lease fits", a.recalls(), nil)
	record(10)
	same(w, "the recalls once it does not", a.recalls(), []holder{acme})
	a.holds(acme, everything, 50)
}
