package compat

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/tidwall/gjson"
)

// afterOpenPeriods is a time by which every period that was open at the upgrade has been billed.
const afterOpenPeriods = "2027-04-10 12:00"

func TestUpgrade(t *testing.T) {
	t.Parallel()
	for name, create := range map[string]func(*testing.T) database{"sqlite": newSQLite, "postgres": newPostgres} {
		t.Run(name, func(t *testing.T) {
			h := writeHistory(t, create(t))
			t.Run("Records", h.records)
			t.Run("FinalStatements", h.finalStatements)
			t.Run("Drafts", h.drafts)
			t.Run("Repeats", h.repeats)
			t.Run("LateReports", h.lateReports)
			t.Run("Refunds", h.refunds)
			t.Run("PlanChange", h.planChange)
			t.Run("PriceEdit", h.priceEdit)
			t.Run("UsageAfterPriceEdit", h.usageAfterPriceEdit)
		})
	}
}

// twins are the release and today's code, each on its own copy of the history.
type twins struct {
	*history
	t               *testing.T
	released, today *plane
}

func (h *history) twins(t *testing.T) twins {
	t.Helper()
	return twins{h, t, h.open(t, releasedPlane(t)), h.open(t, todaysPlane(t))}
}

func (w twins) both(do func(*plane)) {
	do(w.released)
	do(w.today)
}

// wantSame gives the release's answer.
func (w twins) wantSame(method, request string) gjson.Result {
	w.t.Helper()
	released := w.released.call(method, request)
	wantKept(w.t, method+" "+request, released, w.today.call(method, request))
	return released
}

func (p *plane) statements(account string) gjson.Result {
	p.t.Helper()
	return p.callBilling("ListStatements", fmt.Sprintf(`{"account": %q}`, account))
}

func (w twins) wantSameStatements() {
	w.t.Helper()
	for _, account := range w.accounts {
		wantKept(w.t, fmt.Sprintf("%s's statements on %s", account, w.today.now), w.released.statements(account), w.today.statements(account))
	}
}

// wantSameBills compares the drafts, and then the final statements that they become.
func (w twins) wantSameBills() {
	w.t.Helper()
	w.both((*plane).step)
	w.wantSameStatements()
	w.both(func(p *plane) { p.stepTo(afterOpenPeriods) })
	w.wantSameStatements()
}

// wantSome keeps a comparison from passing because both sides are empty.
func wantSome(t *testing.T, answer gjson.Result, query string) {
	t.Helper()
	if !answer.Get(query).Exists() {
		t.Fatalf("the release's answer has no %s: %s", query, compact(answer))
	}
}

func (h *history) records(t *testing.T) {
	w := h.twins(t)
	wantSome(t, w.wantSame("ListAccounts", "{}"), "accounts.#(suspended==true)")
	wantSome(t, w.wantSame("ExportAccounts", "{}"), "accounts.0.keys.0")
	wantSome(t, w.wantSame("ListAuditEvents", `{"pageSize": 1000}`), "events.0")
	wantSome(t, w.wantSame("ListHolds", `{"account": "steady"}`), "holds.1")
	wantSome(t, w.wantSame("ListProxies", fmt.Sprintf(`{"proxy": %q}`, usualProxy)), "proxies.0.leases.0")
	wantSome(t, w.wantSame("GetPolicy", "{}"), "plans.0")
	for _, account := range h.accounts {
		wantSome(t, w.wantSame("ListKeys", fmt.Sprintf(`{"account": %q}`, account)), "keys.0")
		wantSome(t, w.wantSame("GetUsage", fmt.Sprintf(`{"account": %q}`, account)), `limits.#(used!="0")`)
		wantSome(t, w.wantSame("GetUsageHistory", fmt.Sprintf(`{"account": %q, "by": ["key", "route", "hour"]}`, account)), "rows.0")
	}
	deliveries := func(p *plane) gjson.Result { return p.callBilling("ListDeliveries", `{"pageSize": 1000}`) }
	wantSome(t, deliveries(w.released), "deliveries.0")
	wantKept(t, "the webhooks", deliveries(w.released), deliveries(w.today))
	w.wantSameExport("ExportUsage", "csv")

	for name, key := range h.keys {
		want(t, "whether the key "+name+" works", w.today.lookUp(key.secret).GetAccount() != nil, name != "revoked")
	}
	want(t, "whether an old link shows its account", strings.Contains(w.today.send("GET "+h.usageLink, ""), "steady"), true)
}

func (h *history) finalStatements(t *testing.T) {
	upgraded := h.database.copy(t)
	w := twins{h, t, h.open(t, releasedPlane(t)), startPlane(t, todaysPlane(t), h.policy, upgraded.name, h.upgradeAt)}
	w.today.step()
	wantSome(t, w.released.statements("steady"), `statements.#.lines|@flatten|#(kind=="adjustment")`)
	for _, account := range h.accounts {
		wantIdentical(t, account+"'s final statements",
			compact(w.released.statements(account).Get("statements")), compact(w.today.statements(account).Get("statements")))
	}
	w.wantSameExport("ExportStatements", "csv")
	w.wantSameExport("ExportStatements", "jsonl")
	w.today.Stop()
	wantIdentical(t, "the stored statements", h.database.statementRows(t), upgraded.statementRows(t))
}

func (w twins) wantSameExport(method, format string) {
	w.t.Helper()
	export := func(p *plane) (file string) {
		for token := ""; ; {
			page := p.callBilling(method, fmt.Sprintf(`{"format": %q, "pageToken": %q}`, format, token))
			file += page.Get("data").Str
			if token = page.Get("nextPageToken").Str; token == "" {
				return file
			}
		}
	}
	released := export(w.released)
	want(w.t, "whether the release exports anything", strings.Contains(released, "steady"), true)
	wantIdentical(w.t, method+" as "+format, released, export(w.today))
}

func wantIdentical[T any](t *testing.T, what string, released, today T) {
	t.Helper()
	if diff := cmp.Diff(released, today); diff != "" {
		t.Errorf("%s (-release +today):\n%s", what, diff)
	}
}

func (h *history) drafts(t *testing.T) {
	w := h.twins(t)
	for _, end := range []string{"2027-03-01T00:00:00Z", "2027-04-01T00:00:00Z"} {
		wantSome(t, w.released.statements("upgrading"), fmt.Sprintf(`drafts.#(periodEnd==%q).totals.#(amount>"1")`, end))
	}
	w.wantSameBills()
}

// The answers to the last calls before the upgrade may have been lost.
func (h *history) repeats(t *testing.T) {
	today := h.open(t, todaysPlane(t))
	usage := func() string { return compact(today.call("GetUsage", `{"account": "capped"}`)) }
	before := usage()
	today.sync(h.lastReport)
	wantIdentical(t, "usage after a repeated report", before, usage())
	want(t, "whether a repeated grant is recognised", today.call("Grant", h.lastGrant).Get("repeated").Bool(), true)
}

const januaryAdjustment = `drafts.#.lines|@flatten|#(kind=="adjustment")#|#(periodStart=="2027-01-01T00:00:00Z")`

func (h *history) lateReports(t *testing.T) {
	w := h.twins(t)
	w.both(func(p *plane) {
		for _, report := range h.unsent {
			p.sync(report)
		}
		p.step()
	})
	wantSome(t, w.released.statements("upgrading"), januaryAdjustment)
	w.wantSameBills()
}

func (h *history) refunds(t *testing.T) {
	w := h.twins(t)
	w.both(func(p *plane) {
		for _, account := range h.accounts {
			fields := `"amount": "-1234.5", "period": "2027-01-10T00:00:00Z"`
			if account == "per-key" || account == "splitting" {
				fields += fmt.Sprintf(`, "keyId": %q`, h.keys[account].id)
			}
			p.call("Correct", adjustment(account, "refund", fields))
		}
		p.step()
	})
	wantSome(t, w.released.statements("upgrading"), januaryAdjustment)
	w.wantSameBills()
}
