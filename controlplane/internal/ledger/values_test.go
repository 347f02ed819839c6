package ledger

import (
	"fmt"
	"strings"
	"time"

	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

var ownersPolicy = strings.NewReplacer("limits:\n", `limits:
  all:   {quota: day, per: global, max: 10}
  users: {quota: day, max: 5, by: query.user, max_values: 2}
  pace:  {bucket: 1m, max: 5, by: query.user, max_values: 2}
`, "trial: 1,", "trial: 1, all: 1, users: 1, pace: 1,").Replace(testPolicy)

func (w *world) newProxy(id string) *testProxy {
	p := &testProxy{w: w, id: &edgev1.Proxy{Id: id, NewestFormat: admission.NewestFormat}}
	p.news()
	return p
}

// untallied is a batch whose report says only how much was spent.
func (p *testProxy) untallied(of holder, a ask) *edgev1.Batch {
	batch := p.batch(of, a)
	batch.Reports[0].Tallies, batch.Reports[0].Spent = nil, a.used*one
	return batch
}

func (p *testProxy) value(of holder, value string, a ask) *edgev1.Batch {
	batch := p.untallied(of, a)
	batch.Key, batch.Value = uint64(owner.OfValue(terms.ID(a.limit), value)), &edgev1.Value{Text: value}
	return batch
}

func (p *testProxy) global(like holder, a ask) *edgev1.Batch {
	batch := p.untallied(like, a)
	batch.Account, batch.Key, batch.AccountVersion = owner.GlobalAccount, uint64(owner.Global), owner.GlobalVersion
	return batch
}

func (p *testProxy) held(batch *edgev1.Batch) int64 { return p.send(batch).Leases[0].Held / one }

func (w *world) busiest(of holder, limit string) string {
	values := must(w.Values(w.t.Context(), of.account, limit, 0))
	text := fmt.Sprint(values.Count, ":")
	for _, m := range values.Busiest {
		text += fmt.Sprintf(" %s %s/%s", m.Value, m.Used, m.Cap.Max)
	}
	return text
}

func (w *world) nothingToBill() {
	w.t.Helper()
	same(w, "the rows of billing and history", w.number("SELECT count(*) FROM unbilled")+w.number("SELECT count(*) FROM history"), 0)
}

func proxiesShareAGlobalCap(w *world) {
	w.usePolicy(ownersPolicy)
	acme, a, b := w.create("acme", "free"), w.newProxy("a"), w.newProxy("b")
	same(w, "the first lease", a.held(a.global(acme, ask{limit: "all", least: 1, need: 8})), 8)
	w.update(acme, AccountEdit{Plan: "pro"})
	same(w, "the second lease", b.held(b.global(acme, ask{limit: "all", least: 1, need: 8})), 2)
	same(w, "a recall", b.send(b.global(acme, ask{limit: "all", used: 2, least: 1, need: 1})).Leases[0].Recalling, true)
	same(w, "whom it names", a.recalls(), []holder{{owner.GlobalAccount, uint64(owner.Global)}})
	same(w, "the listed lease", must(w.Leases(w.t.Context(), "a")), []Lease{{Limit: "all", Held: 8 * amount.One}})

	spent := a.global(acme, ask{limit: "all", used: 3})
	a.send(spent)
	a.send(spent)
	same(w, "what is left", b.held(b.global(acme, ask{limit: "all", least: 1, need: 8})), 5)
	same(w, "the usage", must(w.GlobalUsage(w.t.Context()))[0].Used, 5*amount.One)
	must(w.ReleaseProxy(w.t.Context(), "test", "b"))
	same(w, "what is lent after a release", must(w.GlobalUsage(w.t.Context()))[0].Lent, 0)
	w.nothingToBill()
	w.refused(failure(w.UpdateAccount(w.t.Context(), "test", "acme", AccountEdit{Set: Overrides{"all": 1}})), Invalid, "for the whole API")
}

func eachValueHasItsOwnCap(w *world) {
	w.usePolicy(ownersPolicy)
	acme, other, a, b := w.create("acme", "free"), w.create("other", "free"), w.newProxy("a"), w.newProxy("b")
	all := ask{limit: "users", least: 1, need: 9}
	same(w, "one value's lease", a.held(a.value(acme, "ann", all)), 5)
	same(w, "the lease without a value", a.held(a.value(acme, "", all)), 5)
	same(w, "the same value's in another account", a.held(a.value(other, "ann", all)), 5)
	same(w, "another proxy's", b.held(b.value(acme, "ann", all)), 0)
	same(w, "that the recall is of a value", a.news().Changes[0].Recalls[0].IsValue, true)
	a.send(a.value(acme, "ann", ask{limit: "users", used: 2}))
	a.send(a.value(acme, "", ask{limit: "users", used: 4}))
	same(w, "the busiest", w.busiest(acme, "users"), "2:  4/5 ann 2/5")
	same(w, "a lease of the account's own", a.held(a.batch(acme, ask{limit: "users", least: 1, need: 1})), 0)
}

func oneValueCanBeOverridden(w *world) {
	w.usePolicy(ownersPolicy)
	acme, a := w.create("acme", "free"), w.newProxy("a")
	set := Overrides{"users": 3 * amount.One, "users[a=[b]]": 7 * amount.One}
	same(w, "the overrides", must(w.Policy(w.t.Context())).Overrides(w.update(acme, AccountEdit{Set: set}).Overrides), set)
	for _, override := range a.news().Changes[0].Account.Overrides {
		same(w, "the name that a proxy is sent", override.Name, "")
	}
	all := ask{limit: "users", least: 1, need: 9}
	same(w, "the leases", [2]int64{a.held(a.value(acme, "a=[b]", all)), a.held(a.value(acme, "bo", all))}, [2]int64{7, 3})
	records, _, err := w.Export(w.t.Context(), "", 0)
	w.ok(err)
	same(w, "the export", records[0].Set, set)
	w.update(acme, AccountEdit{Unset: []string{"users[a=[b]]"}})
	same(w, "the caps afterwards", w.busiest(acme, "users"), "2: a=[b] 0/3 bo 0/3")

	many := Overrides{}
	for i := range maxValueOverrides + 1 {
		many[ValueOverride("users", fmt.Sprint(i))] = 0
	}
	for mention, set := range map[string]Overrides{"at most": many, "no values": {"units[ann]": 0}, "control": {"users[\n]": 0}} {
		w.refused(failure(w.UpdateAccount(w.t.Context(), "test", "acme", AccountEdit{Set: set})), Invalid, mention)
	}
	_, _, err = w.CreateKey(w.t.Context(), "test", "acme", KeyEdit{Set: Overrides{"users": 0}})
	w.refused(err, Invalid, "on the account")
}

func valuesAreBoundedInEachAccount(w *world) {
	w.usePolicy(ownersPolicy)
	acme, other, a := w.create("acme", "free"), w.create("other", "free"), w.newProxy("a")
	for _, limit := range []string{"users", "pace"} {
		first := ask{limit: limit, least: 1, need: 1}
		var answers []string
		for _, receipt := range must(a.trySend(a.value(acme, "1", first), a.value(acme, "2", first), a.value(acme, "3", first), a.value(other, "3", first))).Receipts {
			answers = append(answers, fmt.Sprint(receipt.Leases[0].Held/one, receipt.TooManyValues, receipt.Leases[0].Unavailable))
		}
		same(w, limit, answers, []string{"1 false false", "1 false false", "0 true false", "1 false false"})
		same(w, "a listed value's next lease", a.held(a.value(acme, "1", ask{limit: limit, used: 1, least: 1, need: 1})), 1)
	}
	same(w, "the counters", w.number("SELECT count(*) FROM counters"), 3)
	w.nothingToBill()
}

func valuesAreForgottenOnceThatRenewsNothing(w *world) {
	w.usePolicy(ownersPolicy)
	acme, a := w.create("acme", "free"), w.newProxy("a")
	upkeepAfter := func(d time.Duration) { w.pass(d); w.ok(w.Upkeep(w.t.Context())) }
	a.send(a.value(acme, "used", ask{limit: "users", used: 5}))
	a.send(a.value(acme, "unused", ask{limit: "users", least: 1, need: 1}))
	upkeepAfter(11 * time.Minute)
	same(w, "while one is lent", w.busiest(acme, "users"), "2: used 5/5 unused 0/5")
	a.send(a.value(acme, "unused", ask{limit: "users"}))
	upkeepAfter(11 * time.Hour)
	same(w, "late in the day", w.busiest(acme, "users"), "1: used 5/5")
	late := a.value(acme, "used", ask{limit: "users", used: 1})
	upkeepAfter(time.Hour)
	a.send(late)
	for _, table := range []string{"limit_values", "value_counts", "counters", "leases"} {
		same(w, "the rows of "+table+" the next day", w.number("SELECT count(*) FROM "+table), 0)
	}
}

func aRateLimitsValuesKeepTheirPlacesWhileUsed(w *world) {
	w.usePolicy(ownersPolicy)
	acme, a := w.create("acme", "free"), w.newProxy("a")
	a.send(a.value(acme, "idle", ask{limit: "pace", used: 1}))
	for range 3 {
		w.pass(4 * time.Minute)
		a.send(a.value(acme, "busy", ask{limit: "pace", used: 2}))
		w.ok(w.Upkeep(w.t.Context()))
	}
	same(w, "the values", w.busiest(acme, "pace"), "1: busy 2/5")
}

func aForgedValueIsIgnored(w *world) {
	w.usePolicy(ownersPolicy)
	acme, a := w.create("acme", "free"), w.newProxy("a")
	spend := ask{limit: "users", used: 1, least: 1, need: 1}
	misnamed := a.value(acme, "ann", spend)
	misnamed.Value.Text = "bo"
	spendUnits := ask{limit: "units", used: 1, least: 1, need: 1}
	for _, batch := range []*edgev1.Batch{misnamed, a.value(acme, "\x00", spend), a.value(acme, "ann", spendUnits), a.global(acme, spendUnits)} {
		same(w, "the lease", a.held(batch), 0)
	}
	same(w, "the rows", w.number("SELECT count(*) FROM counters")+w.number("SELECT count(*) FROM limit_values"), 0)
}

func anOldProxyIsLentUnderItsLastPolicy(w *world) {
	acme, old, last := w.create("acme", "free"), w.proxy("old"), w.version
	w.usePolicy(strings.Replace(ownersPolicy, "{units: 100}", "{units: 200}", 1))
	same(w, "the policy pushed to it", len(old.news().Policy), 0)
	same(w, "the version of one that has just started", w.proxy("fresh").watched.PolicyVersion, last)
	all := ask{limit: "units", used: 90, least: 1, need: 500}
	receipt := must(w.Sync(w.t.Context(), &edgev1.SyncRequest{Proxy: old.id, PolicyVersion: last, Batches: []*edgev1.Batch{old.batch(acme, all)}})).Receipts[0]
	same(w, "its lease", receipt.Leases[0].Held, 10*one)
	same(w, "how full the counter is under the policy in force", w.number("SELECT percent FROM standings"), 45)
	newer := w.newProxy("new")
	newer.holds(acme, ask{limit: "units", least: 1, need: 500}, 100)
}
