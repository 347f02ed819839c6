package ledger

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

func (p *testProxy) lookUp(lookups ...*edgev1.Lookup) (accounts []string) {
	for _, caller := range must(p.w.Sync(p.w.t.Context(), &edgev1.SyncRequest{Proxy: p.id, Lookups: lookups})).Callers {
		accounts = append(accounts, caller.Account.GetId())
	}
	return accounts
}

func bySecret(secret string) *edgev1.Lookup {
	hash := sha256.Sum256([]byte(secret))
	return &edgev1.Lookup{KeyHash: hash[:]}
}

func keysAreFoundUntilRevoked(w *world) {
	w.create("acme", "free")
	p := w.proxy("p")
	key, secret, err := w.CreateKey(w.t.Context(), "test", "acme", KeyEdit{SetLabels: map[string]string{"env": "test"}})
	w.ok(err)
	same(w, "news of a key", p.news().Changes, []*edgev1.Change{{CredentialsAdded: true}})
	same(w, "callers", p.lookUp(bySecret("guess"), &edgev1.Lookup{}, bySecret(secret), &edgev1.Lookup{KeyHash: []byte{1}}), []string{"", "", "acme", ""})
	caller := must(w.Identify(w.t.Context(), secret))
	same(w, "label", caller.Key.Labels[0].Value, "test")
	same(w, "version", caller.Account.Version, 1)

	must(w.UpdateKey(w.t.Context(), "test", key.Id, KeyEdit{UnsetLabels: []string{"env"}}))
	for range 2 {
		must(w.RevokeKey(w.t.Context(), "test", key.Id))
	}
	changes := p.news().Changes
	same(w, "changes", len(changes), 2)
	same(w, "revocation", [2]uint64{changes[1].RevokedKey, uint64(changes[1].Account.Version)}, [2]uint64{key.Id, 3})
	same(w, "callers", p.lookUp(bySecret(secret)), []string{""})
	w.refused(failure(w.UpdateKey(w.t.Context(), "test", key.Id, KeyEdit{})), Conflict, "revoked")
}

func subjectsJoinTheDefaultPlan(w *world) {
	w.create("known", "pro")
	p := w.proxy("p")
	subjects := []*edgev1.Lookup{{Subject: "known"}, {Subject: "new"}, {Subject: "new"}, {Subject: "bad\x00"}}
	same(w, "without a default plan", p.lookUp(subjects...), []string{"known", "", "", ""})
	w.usePolicy(testPolicy + "identity: {trusted_header: X-Tenant, default_plan: free}\n")
	same(w, "with one", p.lookUp(subjects...), []string{"known", "new", "new", ""})
	same(w, "plans", must(w.Account(w.t.Context(), "new")).Plan+" "+must(w.Account(w.t.Context(), "known")).Plan, "free pro")
}

func badEditsAreRefusedByName(w *world) {
	ctx := w.t.Context()
	w.create("acme", "free")
	create := func(id string, edit AccountEdit) error { return failure(w.CreateAccount(ctx, "test", id, edit)) }
	update := func(edit AccountEdit) error { return failure(w.UpdateAccount(ctx, "test", "acme", edit)) }
	w.refused(create("acme", AccountEdit{Plan: "free"}), Exists, "acme")
	w.refused(create("x", AccountEdit{}), Invalid, "plan is missing")
	w.refused(create("x", AccountEdit{Plan: "fre"}), Invalid, `did you mean "free"`)
	w.refused(create("a\nb", AccountEdit{Plan: "free"}), Invalid, "control character")
	w.refused(create(strings.Repeat("x", 129), AccountEdit{Plan: "free"}), Invalid, "128")
	w.refused(update(AccountEdit{Plan: "pro", Set: Overrides{"unit": 1}}), Invalid, `did you mean "units"`)
	w.refused(update(AccountEdit{Set: Overrides{"by_ip": 1}}), Invalid, "per IP")
	w.refused(update(AccountEdit{Set: Overrides{"units": -2}}), Invalid, "negative")
	w.refused(update(AccountEdit{Set: Overrides{"rate": terms.MaxRate + 1}}), Invalid, "4000000000")
	w.refused(update(AccountEdit{Unset: []string{"nothing"}}), Invalid, "unknown limit")
	w.refused(update(AccountEdit{AnchorUS: new(int64(-1))}), Invalid, "1969")
	_, _, err := w.RenewAccount(ctx, "test", "nobody", "")
	w.refused(err, NotFound, "nobody")
	_, _, err = w.CreateKey(ctx, "test", "acme", KeyEdit{SetLabels: map[string]string{"env": "a\r\nb"}})
	w.refused(err, Invalid, `label "env"`)
	same(w, "version", must(w.Account(ctx, "acme")).Version, 1)
	same(w, "audit rows", w.number("SELECT count(*) FROM audit WHERE account <> ''"), 1)
}

func accountsAreSearchedAndPaged(w *world) {
	for _, id := range []string{"b", "a_1", "ax1", "Z", "100%"} {
		w.create(id, "free")
	}
	w.update(holder{account: "b"}, AccountEdit{Name: new("ÉCOLE Ltd"), Plan: "pro"})
	pages := func(q AccountQuery) (text string) {
		for {
			accounts, next, err := w.Accounts(w.t.Context(), q)
			w.ok(err)
			for _, account := range accounts {
				text += account.Id + " "
			}
			if q.After = next; next == "" {
				return strings.TrimSpace(text)
			}
			text += "| "
		}
	}
	same(w, "pages", pages(AccountQuery{Size: 2}), "100% Z | a_1 ax1 | b")
	same(w, "an underscore", pages(AccountQuery{Search: "A_"}), "a_1")
	same(w, "a percent sign", pages(AccountQuery{Search: "%"}), "100%")
	same(w, "a name", pages(AccountQuery{Search: "école"}), "b")
	same(w, "a plan", pages(AccountQuery{Plan: "pro", Size: 1}), "b")
}

func everyChangeIsAudited(w *world) {
	acme := w.create("acme", "free")
	for range 2 {
		w.update(acme, AccountEdit{Plan: "pro", Set: Overrides{"units": terms.Unlimited}})
	}
	must(w.UpdateAccount(w.t.Context(), "ops\x00", "acme", AccountEdit{Suspended: new(true), Unset: []string{"units"}}))
	var lines []string
	for before := int64(0); ; {
		events, next, err := w.Audit(w.t.Context(), "acme", before, 2)
		w.ok(err)
		for _, e := range events {
			lines = append(lines, fmt.Sprintf("%s|%s|%s", e.Actor, e.Action, e.Detail))
		}
		if before = next; next == 0 {
			break
		}
	}
	same(w, "audit", lines, []string{
		"ops |account.suspend|override units: unlimited -> unset; suspended: yes",
		"test|account.update|override units: unlimited; plan: free -> pro",
		"test|account.create|anchor: 2027-01-10T12:00:00Z; plan: free",
	})
}

func pastTermsSurviveLaterEdits(w *world) {
	acme := w.create("acme", "free")
	key := w.addKey(acme, KeyEdit{})
	w.pass(time.Hour)
	w.update(acme, AccountEdit{Plan: "pro"})
	w.pass(time.Hour)
	endUS := w.nowUS()
	w.update(acme, AccountEdit{Plan: "soft"})
	must(w.UpdateKey(w.t.Context(), "test", key.key, KeyEdit{Internal: new(true)}))
	w.usePolicy(strings.Replace(testPolicy, "units: 1000", "units: 7", 1))
	w.ok(w.read(w.t.Context(), func(t *txn) error {
		timeline := t.timelines([]string{"acme"})[0]
		for atUS, want := range map[int64]int64{0: 100, endUS - hourUS: 100, endUS: 1000} {
			version, past := timeline.editions.before(atUS), t.pastPolicy(t.policy.editions.before(atUS))
			bound, _ := past.Cap(past.Limits[0], timeline.account(version), nil)
			same(w, "maximum", int64(bound.Max), want*one)
			same(w, "internal", timeline.key(key.key, version).Internal, false)
		}
		return nil
	}))
}

func aPlanInUseCannotBeDropped(w *world) {
	acme := w.create("acme", "pro")
	without := strings.Replace(testPolicy, "  pro:   {units: 1000}\n", "", 1)
	w.refused(w.tryPolicy(without), Conflict, `plan "pro" is gone, but accounts are on it, such as "acme"`)
	same(w, "version", must(w.Policy(w.t.Context())).Version, 1)
	w.update(acme, AccountEdit{Plan: "free"})
	w.usePolicy(without)
	w.refused(failure(w.UpdateAccount(w.t.Context(), "test", "acme", AccountEdit{Plan: "pro"})), Invalid, "unknown plan")
}

func grantsAndCorrectionsApplyOnce(w *world) {
	ctx := w.t.Context()
	acme, p := w.create("acme", "free"), w.proxy("p")
	p.report(acme, ask{limit: "units", used: 20})
	grant := Adjustment{Account: "acme", Limit: "units", Amount: 50 * amount.One, Reason: "outage", IdempotencyKey: "g1"}
	refund := Adjustment{Account: "acme", Limit: "units", Amount: -5 * amount.One, Reason: "double call", IdempotencyKey: "c1"}
	for _, repeat := range []bool{false, true} {
		same(w, "grant repeated", must(w.Grant(ctx, "test", grant)), repeat)
		same(w, "correction repeated", must(w.Correct(ctx, "test", refund)), repeat)
	}
	same(w, "pushed changes", len(p.news().Changes), 2)
	same(w, "used, net", p.holds(acme, ask{limit: "units", need: 500}, 135).Used, -35*one)
	m := w.meter(acme, "units")
	same(w, "meter", fmt.Sprint(m.Used, m.Corrected, m.Granted, m.Remaining()), "20 -5 50 135")

	w.refused(failure(w.Correct(ctx, "test", grant)), Exists, "was used for a grant of 50 units")
	refund.IdempotencyKey, refund.Amount = "c2", -16*amount.One
	w.refused(failure(w.Correct(ctx, "test", refund)), Conflict, "only 15")
	grant.IdempotencyKey, grant.Reason = "g2", ""
	w.refused(failure(w.Grant(ctx, "test", grant)), Invalid, "reason")
	w.pass(31 * 24 * time.Hour)
	same(w, "next period's allowance", w.meter(acme, "units").Allowance(), 100*amount.One)
}

func aKeysCorrectionIsAlsoItsAccounts(w *world) {
	acme, p := w.create("acme", "keyed"), w.proxy("p")
	key := w.addKey(acme, KeyEdit{})
	p.report(key, ask{limit: "units", used: 20})
	refund := Adjustment{Account: "acme", Limit: "units", Amount: -5 * amount.One, Reason: "double call", IdempotencyKey: "c1"}
	w.refused(failure(w.Correct(w.t.Context(), "test", refund)), Invalid, "per key")
	refund.Key = key.key
	must(w.Correct(w.t.Context(), "test", refund))
	same(w, "key", w.meter(key, "units").Spent(), 15*amount.One)
	w.update(acme, AccountEdit{Plan: "free"})
	same(w, "account", w.meter(acme, "units").Spent(), 15*amount.One)
}

func aCorrectionToAnInternalKeyMovesNoOverage(w *world) {
	acme, p := w.create("acme", "soft"), w.proxy("p")
	ours := w.addKey(acme, KeyEdit{Internal: new(true)})
	usage := p.batch(acme, ask{limit: "units", used: 110}, ask{limit: "units", used: 50, by: ours})
	usage.Reports[1].Tallies[0].Internal = true
	p.send(usage)
	must(w.Correct(w.t.Context(), "test", Adjustment{
		Account: "acme", Key: ours.key, Limit: "units", Amount: -20 * amount.One, Reason: "a load test", IdempotencyKey: "c1",
	}))
	m := w.meter(acme, "units")
	same(w, "used, internal and overage", []amount.Amount{m.Spent(), m.Internal, m.Overage}, []amount.Amount{140 * amount.One, 30 * amount.One, 10 * amount.One})
}

func alertsAreRaisedOncePerThresholdAndPeriod(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	raised := func(used, want int64) {
		w.t.Helper()
		p.report(acme, ask{limit: "units", used: used})
		same(w, "alerts", w.number("SELECT count(*) FROM alerts"), want)
	}
	raised(79, 0)
	raised(1, 1)
	w.update(acme, AccountEdit{Plan: "pro"})
	raised(800, 1)
	raised(120, 2)
	w.pass(31 * 24 * time.Hour)
	raised(500, 2)
	w.update(acme, AccountEdit{Plan: "free"})
	raised(0, 4)
}

func accountsNearTheirCapsComeFirst(w *world) {
	p := w.proxy("p")
	nearest := func() (text string) {
		for _, s := range must(w.NearestCaps(w.t.Context(), 3)) {
			text += fmt.Sprintf("%s %s %d; ", s.Account.Id, s.Meter.Limit.Name, s.Percent)
		}
		return text
	}
	a, b, c := w.create("a", "free"), w.create("b", "pro"), w.create("c", "open")
	p.send(p.batch(a, ask{limit: "units", used: 50}, ask{limit: "trial", used: 1}))
	p.report(b, ask{limit: "units", used: 900})
	p.report(c, ask{limit: "units", used: 5000})
	same(w, "at first", nearest(), "b units 90; a units 50; ")
	w.update(b, AccountEdit{Set: Overrides{"units": 9000 * amount.One}})
	same(w, "after an override", nearest(), "a units 50; b units 10; ")
	w.usePolicy(strings.Replace(testPolicy, "units: unlimited", "units: 4000", 1))
	w.run(time.Second)
	same(w, "after a policy edit", nearest(), "c units 125; a units 50; b units 10; ")
	w.renew("c")
	same(w, "after a renewal", nearest(), "a units 50; b units 10; ")
	w.pass(31 * 24 * time.Hour)
	same(w, "next month", nearest(), "a trial 20; ")
}

func historyIsGrouped(w *world) {
	acme, p := w.create("acme", "pro"), w.proxy("p")
	key, startUS := w.addKey(acme, KeyEdit{}), w.nowUS()
	for _, a := range []ask{{used: 1}, {used: 2, by: key}, {used: 4, by: key}} {
		a.limit = "units"
		p.report(acme, a)
		w.pass(7 * time.Hour)
	}
	w.usePolicy(strings.Replace(testPolicy, "GET /a", "GET /renamed", 1))
	history := func(q HistoryQuery) (text string) {
		q.Account = "acme"
		for _, row := range must(w.History(w.t.Context(), q)) {
			text += fmt.Sprintf("%s %t %q %s; ", time.UnixMicro(row.StartUS).UTC().Format("02T15"), row.Key == key.key, row.Route, row.Used)
		}
		return text
	}
	same(w, "by key", history(HistoryQuery{ByKey: true}), `01T00 false "" 1; 01T00 true "" 6; `)
	same(w, "by day and route", history(HistoryQuery{ByDay: true, ByRoute: true}), `10T00 false "GET /a" 3; 11T00 false "GET /a" 4; `)
	same(w, "some hours", history(HistoryQuery{ByHour: true, SinceUS: startUS + minuteUS, UntilUS: startUS + 14*hourUS}), `10T12 false "" 1; 10T19 false "" 2; `)
	same(w, "another limit", history(HistoryQuery{Limit: "trial"}), "")

	w.pass(36 * 24 * time.Hour)
	w.run(time.Minute)
	same(w, "rolled up", history(HistoryQuery{ByHour: true}), `10T00 false "" 3; 11T00 false "" 4; `)
	w.pass(400 * 24 * time.Hour)
	w.run(time.Minute)
	same(w, "pruned", history(HistoryQuery{}), "")
	same(w, "the period's total", w.number("SELECT used FROM counters WHERE key_id = 0 AND used > 0"), 7*one)
}

func lateUsageReopensABilledPeriod(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	p.report(acme, ask{limit: "units", used: 1, need: 5})
	idle, late := p.batch(acme, ask{limit: "units"}), p.batch(acme, ask{limit: "units", used: 1})
	endUS := w.meter(acme, "units").Period.EndUS
	same(w, "due", w.number("SELECT end_us FROM unbilled"), endUS)
	w.pass(40 * 24 * time.Hour)
	w.ok(w.db.Write(w.t.Context(), func(tx *store.Tx) error { tx.Exec("DELETE FROM unbilled"); return nil }))
	p.send(idle)
	same(w, "due after a lease came back", w.number("SELECT count(*) FROM unbilled"), 0)
	p.send(late)
	same(w, "due after late usage", w.number("SELECT end_us FROM unbilled"), endUS)
}
