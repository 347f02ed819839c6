package billing_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/internal/seeded"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

const day = 24 * time.Hour

// Random histories are played on a control plane and on the naive pricer, whose bills must agree.
func TestRandomHistoriesEqualTheNaivePricer(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		seeded.Check(t, func(r *rapid.T) {
			h := newHistory(t, fresh(t))
			defer h.Close()
			r.Repeat(map[string]func(*rapid.T){
				"use": h.admit, "use more": h.admit, "use still more": h.admit, "use again": h.admit,
				"report late": h.reportLate, "wait": h.wait,
				"grant": h.grantSome, "revoke": h.revokeGrant, "correct": h.correctSome, "import": h.importAgain, "reprice": h.reprice,
				"plan":     h.keepingTheBill(h.changePlan),
				"override": h.keepingTheBill(h.override),
				"policy":   h.keepingTheBill(h.editPolicy),
				"anchor":   h.keepingTheBill(h.moveAnchor),
				"renew":    h.keepingTheBill(h.renew),
				"schedule": h.keepingTheBill(h.schedule),
				"":         func(*rapid.T) { h.advance(time.Minute) },
			})
			h.requireNaiveBill(r)
			for len(h.late) > 0 {
				h.reportLate(r)
			}
			// Twice, since an adjustment waits for the end of the period then under way.
			h.advance(32 * day)
			h.advance(32 * day)
			h.requireNaiveBill(r)
			if drafts := h.list().Drafts; len(drafts) > 0 {
				r.Fatalf("these never turned final:\n%s", describe(drafts))
			}
		})
	})
}

// history is the account "acme" on a control plane, and what the naive pricer knows of it.
type history struct {
	books
	naiveCalendar
	plans     map[string]naiveTerms
	plan      string
	overrides map[string]int // By key, and under "" the account's.
	// keys has "" for callers without a key, two ordinary keys and an internal one.
	keys   []string
	secret string

	step      int
	versions  [2]int64
	late      []lateReport
	grants    []*event
	scheduled *scheduledPlan
	names     int
}

type lateReport struct {
	event *event
	batch *edgev1.Batch
	at    time.Time
}

type scheduledPlan struct {
	plan string
	// at is zero for the end of the open period.
	at time.Time
}

func newHistory(t *testing.T, database string) *history {
	t.Helper()
	h := &history{plan: "pro", overrides: map[string]int{}, keys: []string{""}, plans: map[string]naiveTerms{
		"free":  {max: 10},
		"open":  {max: unlimited},
		"pro":   {max: 10, price: 5},
		"scale": {max: 40, price: 2},
		"seats": {max: 8, price: 3, perKey: true},
	}}
	h.length = 30 * day
	h.books = books{planetest.Start(t, h.policy(), server.Options{Database: database}), t}
	h.Create("acme", h.plan)
	for _, internal := range []bool{false, false, true} {
		created := planetest.Must(h.Admin.CreateKey(t.Context(), &adminv1.CreateKeyRequest{Account: "acme", Internal: internal}))
		h.keys, h.secret = append(h.keys, created.Key.Id), created.Secret
	}
	// Ids are random, and a failure should repeat.
	slices.Sort(h.keys[:3])
	h.anchor = h.Now()
	h.begin(h.anchor)
	return h
}

func (h *history) policy() string {
	text := fmt.Sprintf("version: 1\nidentity: {api_key: {bearer: true}, trusted_header: x-account}\nlimits: {units: {quota: %dd, from: anchor}}\nroutes: {default: {charge: {units: 1}}}\nplans:\n", h.length/day)
	for _, name := range slices.Sorted(maps.Keys(h.plans)) {
		plan := h.plans[name]
		terms := "max: " + strings.Replace(strconv.Itoa(plan.max), strconv.Itoa(unlimited), "unlimited", 1)
		if plan.price > 0 {
			terms += fmt.Sprintf(", cap: soft, overage: {price: %d, currency: JPY}", plan.price)
		}
		if plan.perKey {
			terms += ", per: key"
		}
		text += fmt.Sprintf("  %s: {units: {%s}}\n", name, terms)
	}
	return text
}

func (h *history) termsOf(key string) naiveTerms {
	terms := h.plans[h.plan]
	terms.plan = h.plan
	override, overridden := h.overrides[key]
	if !overridden || !terms.perKey {
		override, overridden = h.overrides[""]
	}
	if overridden {
		if terms.max = override; override == 0 {
			terms.price = 0 // An override of 0 shuts the caller out, even of a soft cap.
		}
	}
	return terms
}

// advance moves both clocks, through the ends of periods and a scheduled change.
func (h *history) advance(length time.Duration) {
	h.Pass(length)
	for {
		open, move := h.open(), h.scheduled
		if move != nil && !move.at.IsZero() && move.at.Before(open.end) && !move.at.After(h.Now()) {
			h.plan, h.scheduled = move.plan, nil
		}
		if open.end.After(h.Now()) {
			break
		}
		h.noteLastTerms()
		if h.scheduled != nil && move.at.IsZero() {
			h.plan, h.scheduled = move.plan, nil
		}
		h.begin(open.end)
	}
	h.Work()
}

// noteLastTerms keeps the terms of the open period if it has just ended.
func (h *history) noteLastTerms() {
	if open := h.open(); open.lastTerms == nil && !open.end.After(h.Now()) {
		open.lastTerms = map[string]naiveTerms{}
		for _, key := range h.keys {
			open.lastTerms[key] = h.termsOf(key)
		}
	}
}

func (h *history) wait(r *rapid.T) {
	length := rapid.SampledFrom([]time.Duration{time.Hour, 2 * day, 6 * day, 29 * day}).Draw(r, "length")
	// The ledger places a report by its old anchor for 35 days.
	for len(h.late) > 0 && h.Now().Add(length).Sub(h.late[0].at) > 34*day {
		h.deliver(0)
	}
	h.advance(length)
}

// note adds an event to a period. A grant or a correction is a step of its own.
func (h *history) note(p *naivePeriod, e event) *event {
	account, policyVersion := h.Known(h.secret)
	if now := [2]int64{account.Version, policyVersion}; now != h.versions {
		h.step, h.versions = h.step+1, now
	}
	if e.kind != used {
		h.step++
	}
	e.step, e.terms = h.step, h.termsOf(e.key)
	if p != h.open() {
		e.terms = p.lastTerms[e.key]
	}
	p.events = append(p.events, &e)
	return &e
}

// admit makes the report that a proxy would, which names the period by the present anchor alone.
func (h *history) admit(r *rapid.T) {
	caller := rapid.IntRange(0, 3).Draw(r, "caller")
	e := h.note(h.open(), event{amount: rapid.IntRange(1, 25).Draw(r, "units"), key: h.keys[caller], internal: caller == 3, absent: true})
	account, policyVersion := h.Known(h.secret)
	cycle := &edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_ANCHORED_SPAN, SpanUs: h.length.Microseconds()}
	batch := h.AdmitIn(time.UnixMicro(period.At(cycle, account.AnchorUs, account.RenewedUs, h.Now().UnixMicro()).StartUS), use{
		Account: "acme", Amount: strconv.Itoa(e.amount), Key: &adminv1.Key{Id: e.key, Internal: e.internal}, PerKey: e.terms.perKey,
	})
	tally := batch.Reports[0].Tallies[0]
	tally.AccountVersion, tally.PolicyVersion = account.Version, policyVersion
	if rapid.IntRange(0, 3).Draw(r, "lateness") == 3 {
		h.late = append(h.late, lateReport{e, batch, h.Now()})
		return
	}
	h.Report(batch)
	e.absent = false
}

func (h *history) reportLate(r *rapid.T) {
	if len(h.late) == 0 {
		r.Skip()
	}
	h.deliver(rapid.IntRange(0, len(h.late)-1).Draw(r, "report"))
}

func (h *history) deliver(i int) {
	h.Report(h.late[i].batch)
	h.late[i].event.absent = false
	h.late = slices.Delete(h.late, i, i+1)
}

func (h *history) somePlan(r *rapid.T) string {
	return rapid.SampledFrom(slices.Sorted(maps.Keys(h.plans))).Draw(r, "plan")
}

// someOwner is the account, or an ordinary key if the terms count per key.
func (h *history) someOwner(r *rapid.T, under naiveTerms) string {
	if !under.perKey {
		return ""
	}
	return h.keys[rapid.IntRange(0, 2).Draw(r, "owner")]
}

func (h *history) newName() string {
	h.names++
	return fmt.Sprint("ticket-", h.names)
}

func (h *history) changePlan(r *rapid.T) {
	h.plan = h.somePlan(r)
	h.update(&update{Plan: h.plan})
}

func (h *history) override(r *rapid.T) {
	key, maximum := h.someOwner(r, h.termsOf("")), rapid.IntRange(-15, 30).Draw(r, "maximum")
	set, unset := map[string]string{"units": strconv.Itoa(maximum)}, []string(nil)
	if h.overrides[key] = maximum; maximum < 0 {
		set, unset = nil, []string{"units"}
		delete(h.overrides, key)
	}
	if key == "" {
		h.update(&update{Overrides: set, UnsetOverrides: unset})
		return
	}
	planetest.Must(h.Admin.UpdateKey(h.t.Context(), &adminv1.UpdateKeyRequest{Id: key, Overrides: set, UnsetOverrides: unset}))
}

func (h *history) editPolicy(r *rapid.T) {
	h.change(h.Now(), h.anchor, rapid.SampledFrom([]time.Duration{h.length, h.length, 7 * day, 30 * day}).Draw(r, "length"))
	h.noteLastTerms()
	name := rapid.SampledFrom([]string{"pro", "scale", "seats"}).Draw(r, "plan")
	h.plans[name] = naiveTerms{max: rapid.IntRange(0, 40).Draw(r, "maximum"), price: rapid.IntRange(0, 6).Draw(r, "price"), perKey: name == "seats"}
	h.UsePolicy(h.policy())
}

func (h *history) someAnchor(r *rapid.T) time.Time {
	shifts := []time.Duration{0, 5 * time.Second, -5 * time.Second, 2 * day, -2 * day, 11 * day, -400 * day}
	return h.anchor.Add(rapid.SampledFrom(shifts).Draw(r, "shift"))
}

func (h *history) moveAnchor(r *rapid.T) {
	h.change(h.Now(), h.someAnchor(r), h.length)
	h.update(&update{Anchor: timestamppb.New(h.anchor)})
}

func (h *history) renew(*rapid.T) {
	h.anchor, h.open().end = h.Now(), h.Now()
	request := &adminv1.RenewAccountRequest{Id: "acme", IdempotencyKey: h.newName()}
	planetest.Must(h.Admin.RenewAccount(h.t.Context(), request))
	h.advance(time.Second)
	planetest.Must(h.Admin.RenewAccount(h.t.Context(), request))
}

func (h *history) schedule(r *rapid.T) {
	if h.scheduled != nil {
		r.Skip()
	}
	move := &scheduledPlan{plan: h.somePlan(r)}
	request := &update{Plan: move.plan, AtPeriodEnd: rapid.Bool().Draw(r, "at the period's end")}
	if !request.AtPeriodEnd {
		move.at = h.Now().Add(rapid.SampledFrom([]time.Duration{150 * time.Second, 3*day + time.Millisecond}).Draw(r, "wait"))
		request.At = timestamppb.New(move.at)
	}
	h.scheduled = move
	h.update(request)
}

func (h *history) reprice(r *rapid.T) {
	h.plan = h.somePlan(r)
	h.update(&update{Plan: h.plan, Reprice: true})
	for _, e := range h.open().events {
		e.terms = h.termsOf(e.key)
	}
}

func (h *history) grantSome(r *rapid.T) {
	key, units := h.someOwner(r, h.termsOf("")), rapid.IntRange(1, 20).Draw(r, "units")
	if terms := h.termsOf(key); terms.max == unlimited || terms.shutOut() {
		r.Skip()
	}
	h.grants = append(h.grants, h.note(h.open(), event{kind: granted, amount: units, key: key}))
	planetest.Must(h.Admin.Grant(h.t.Context(), &adminv1.GrantRequest{
		Account: "acme", Limit: "units", KeyId: key, Amount: strconv.Itoa(units), Reason: "goodwill", IdempotencyKey: fmt.Sprint("grant-", len(h.grants)-1),
	}))
}

func (h *history) revokeGrant(r *rapid.T) {
	if len(h.grants) == 0 {
		r.Skip()
	}
	i := rapid.IntRange(0, len(h.grants)-1).Draw(r, "grant")
	h.grants[i].absent = true
	planetest.Must(h.Admin.RevokeGrant(h.t.Context(), &adminv1.RevokeGrantRequest{Account: "acme", IdempotencyKey: fmt.Sprint("grant-", i), Reason: "a slip"}))
}

func (h *history) correctSome(r *rapid.T) {
	p := h.periods[max(len(h.periods)-rapid.IntRange(1, 2).Draw(r, "periods back"), 0)]
	key := h.someOwner(r, cmp.Or(p.lastTerms[""], h.termsOf("")))
	own := p.sum(func(e *event) bool { return e.kind != granted && e.key == key })
	all := p.sum(func(e *event) bool { return e.kind != granted })
	units := max(rapid.IntRange(-20, 10).Draw(r, "units"), -own, -all)
	if units == 0 || own == 0 && p != h.open() {
		r.Skip()
	}
	h.note(p, event{kind: corrected, amount: units, key: key})
	planetest.Must(h.correct(&adminv1.CorrectRequest{
		Amount: strconv.Itoa(units), KeyId: key, IdempotencyKey: h.newName(), Period: timestamppb.New(p.start),
	}))
}

// importAgain gives a plan, an anchor and a usage figure, which can only raise the counter.
func (h *history) importAgain(r *rapid.T) {
	h.change(h.Now(), h.someAnchor(r), h.length)
	h.noteLastTerms()
	h.plan = rapid.SampledFrom([]string{"free", "pro", "scale"}).Draw(r, "plan")
	figure := rapid.IntRange(0, 80).Draw(r, "used")
	planetest.Must(h.Admin.ImportAccounts(h.t.Context(), &adminv1.ImportAccountsRequest{Accounts: []*adminv1.AccountRecord{{
		Id: "acme", Plan: h.plan, Anchor: timestamppb.New(h.anchor), AsOf: timestamppb.New(h.Now()), Used: map[string]string{"units": strconv.Itoa(figure)},
	}}}))
	// If the new anchor has ended the period, a change scheduled for its end comes after the import.
	imported := h.termsOf("")
	h.advance(0)
	metered := h.open().sum(func(e *event) bool { return e.kind == used })
	corrections := h.open().sum(func(e *event) bool { return e.kind == corrected })
	if added := figure - metered - max(corrections, 0); added > 0 && !h.open().cutIn {
		h.note(h.open(), event{amount: added}).terms = imported
	}
}

// keepingTheBill requires that a change of terms alters nothing that was owed.
func (h *history) keepingTheBill(change func(*rapid.T)) func(*rapid.T) {
	return func(r *rapid.T) {
		before := h.requireNaiveBill(r)
		change(r)
		h.advance(time.Second)
		if after := h.statedBill(r); !maps.Equal(before, after) {
			r.Fatalf("a change of terms took the bill from\n%v to\n%v", before, after)
		}
	}
}

func (h *history) requireNaiveBill(r *rapid.T) bill {
	stated, naive := h.statedBill(r), bill{}
	for _, p := range h.periods {
		p.price(naive)
	}
	if !maps.Equal(stated, naive) {
		listed := h.list()
		r.Fatalf("the statements give\n%v and the naive pricer\n%v\n%s\n%s", stated.without(naive), naive.without(stated), describe(listed.Statements), describe(listed.Drafts))
	}
	return stated
}

// statedBill adds up all statements and drafts, whose periods must be the naive calendar's.
func (h *history) statedBill(r *rapid.T) bill {
	number := func(text string) int { return planetest.Must(strconv.Atoi(cmp.Or(text, "0"))) }
	stated, listed := bill{}, h.list()
	for _, statement := range append(listed.Statements, listed.Drafts...) {
		for _, line := range statement.Lines {
			start, end := line.PeriodStart.AsTime(), line.PeriodEnd.AsTime()
			if !slices.ContainsFunc(h.periods, func(p *naivePeriod) bool { return p.start.Equal(start) && p.end.Equal(end) }) {
				r.Fatalf("a line is for %v to %v, and the open period is from %v to %v", start, end, h.open().start, h.open().end)
			}
			stated.add(billItem{start.UnixMicro(), line.KeyId, line.Plan, number(line.UnitPrice)}, number(line.Used), number(line.Overage), number(line.Amount))
		}
	}
	return stated
}
