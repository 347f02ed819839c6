package ledger

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

func TestImport(t *testing.T) {
	eachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		for name, check := range map[string]func(*world){
			"brings terms, keys and usage":  importBringsTermsKeysAndUsage,
			"a repeat undoes nothing":       aRepeatedImportUndoesNothing,
			"a bad row stops all":           aBadRowStopsTheWholeImport,
			"usage on a per-key plan":       importedUsageLimitsKeys,
			"proxies hear of changes":       proxiesHearOfImportedChanges,
			"an export imports as the same": func(w *world) { anExportImportsAsTheSame(w, newWorld(w.t, fresh(w.t))) },
		} {
			t.Run(name, func(t *testing.T) { check(newWorld(t, fresh(t))) })
		}
	})
}

func keyRecord(secret string) KeyRecord {
	hash := sha256.Sum256([]byte(secret))
	return KeyRecord{Hash: hash[:]}
}

func wholeUnits(limit string, n amount.Amount) Figures { return Figures{limit: n * amount.One} }

func acmeRecord() Record {
	key := keyRecord("acme's key")
	key.SetLabels = map[string]string{"environment": "live"}
	return Record{
		ID: "acme", Used: Figures{"units": 90 * amount.One, "cycle": 7 * amount.One}, Keys: []KeyRecord{key},
		AccountEdit: AccountEdit{
			Plan: "free", AnchorUS: new(time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC).UnixMicro()), Set: wholeUnits("trial", 9),
		},
	}
}

func (w *world) imports(want ImportResult, records ...Record) {
	w.t.Helper()
	same(w, "the dry run", must(w.Import(w.t.Context(), "test", records, true)), want)
	same(w, "the import", must(w.Import(w.t.Context(), "test", records, false)), want)
}

func importBringsTermsKeysAndUsage(w *world) {
	record, acme := acmeRecord(), holder{account: "acme"}
	w.imports(ImportResult{Created: 1, KeysCreated: 1}, record)
	w.expect(acme, "units", 90, 0)
	same(w, "the cycle's start", w.meter(acme, "cycle").Period.StartUS, *record.AnchorUS+30*dayUS)
	same(w, "the override", w.meter(acme, "trial").Cap.Max, 9*amount.One)
	same(w, "the fullest counter", must(w.NearestCaps(w.t.Context(), 1))[0].Percent, 90)
	same(w, "alerts for thresholds crossed elsewhere", w.number("SELECT count(*) FROM alerts"), 0)
	same(w, "audit events", w.number("SELECT count(*) FROM audit WHERE account = 'acme'"), 1)

	p := w.proxy("a")
	found := must(w.Sync(w.t.Context(), &edgev1.SyncRequest{Proxy: p.id, Lookups: []*edgev1.Lookup{{KeyHash: record.Keys[0].Hash}}}))
	same(w, "the key's label", found.Callers[0].Key.Labels[0].Value, "live")
	p.holds(acme, ask{limit: "units", least: 1, need: 50}, 10)
}

func aRepeatedImportUndoesNothing(w *world) {
	record, acme := acmeRecord(), holder{account: "acme"}
	w.imports(ImportResult{Created: 1, KeysCreated: 1}, record)
	w.proxy("a").report(acme, ask{limit: "units", used: 5})
	must(w.Correct(w.t.Context(), "test", Adjustment{Account: "acme", Limit: "units", Amount: -50 * amount.One, Reason: "refund", IdempotencyKey: "1"}))
	must(w.RevokeKey(w.t.Context(), "test", KeyID(record.Keys[0].Hash)))
	w.imports(ImportResult{Unchanged: 1}, record)
	same(w, "usage", w.meter(acme, "units").Spent(), 45*amount.One)

	w.pass(40 * 24 * time.Hour)
	w.imports(ImportResult{Unchanged: 1, UsageSkipped: 2}, record)
	w.renew("acme")
	w.imports(ImportResult{Unchanged: 1, UsageSkipped: 2}, record)
	w.expect(acme, "units", 0, 0)

	w.pass(time.Hour)
	w.imports(ImportResult{Updated: 1}, Record{ID: "acme", Used: wholeUnits("units", 3), AsOfUS: w.nowUS()})
	w.expect(acme, "units", 3, 0)
}

func aBadRowStopsTheWholeImport(w *world) {
	w.imports(ImportResult{Created: 1, KeysCreated: 1}, acmeRecord())
	free := AccountEdit{Plan: "free"}
	cases := []struct {
		record Record
		fault  string
	}{
		{Record{ID: "good", AccountEdit: free, Keys: []KeyRecord{keyRecord("shared")}}, ""},
		{Record{ID: "acme", AccountEdit: AccountEdit{Plan: "pro"}}, ""},
		{Record{ID: "good", AccountEdit: free}, "also in row 1"},
		{Record{ID: "nul\x00", AccountEdit: free}, "control character"},
		{Record{ID: "planless"}, "the plan is missing"},
		{Record{ID: "early", AccountEdit: free, RenewedUS: w.nowUS() + dayUS}, "not between 1970 and now"},
		{Record{ID: "twin", AccountEdit: free, Keys: []KeyRecord{keyRecord("shared")}}, "the key is also in row 1"},
		{Record{ID: "thief", AccountEdit: free, Keys: []KeyRecord{keyRecord("acme's key")}}, `belongs to account "acme"`},
		{Record{ID: "rated", AccountEdit: free, Used: wholeUnits("rate", 1)}, "not a quota"},
		{Record{ID: "keyed", AccountEdit: AccountEdit{Plan: "keyed"}, Used: wholeUnits("units", 1), Keys: []KeyRecord{keyRecord("1"), keyRecord("2")}}, "counts per key"},
	}
	var records []Record
	for i, c := range cases {
		c.record.Row = i + 1
		for k := range c.record.Keys {
			c.record.Keys[k].Row = i + 1
		}
		records = append(records, c.record)
	}
	faults := map[int]string{}
	for _, fault := range must(w.Import(w.t.Context(), "test", records, false)).Faults {
		faults[fault.Row] += fault.Message
	}
	for i, c := range cases {
		if got := faults[i+1]; !strings.Contains(got, c.fault) || (got == "") != (c.fault == "") {
			w.t.Errorf("row %d: got %q, want %q", i+1, got, c.fault)
		}
	}
	same(w, "accounts", w.number("SELECT count(*) FROM accounts"), 1)
	same(w, "the plan", must(w.Account(w.t.Context(), "acme")).Plan, "free")
}

func importedUsageLimitsKeys(w *world) {
	keyed, only, first, second := AccountEdit{Plan: "keyed"}, keyRecord("only"), keyRecord("first"), keyRecord("second")
	first.Used, second.Used, second.Internal = wholeUnits("units", 3), wholeUnits("units", 4), new(true)
	w.imports(ImportResult{Created: 2, KeysCreated: 3},
		Record{ID: "one", AccountEdit: keyed, Used: wholeUnits("units", 60), Keys: []KeyRecord{only}},
		Record{ID: "two", AccountEdit: keyed, Keys: []KeyRecord{first, second}})
	w.expect(holder{"one", KeyID(only.Hash)}, "units", 60, 0)
	w.expect(holder{"two", KeyID(first.Hash)}, "units", 3, 0)

	two := holder{account: "two"}
	w.update(two, AccountEdit{Plan: "soft"})
	same(w, "pooled usage", w.meter(two, "units").counter.Totals, Totals{Used: 7 * amount.One, Internal: 4 * amount.One})
}

func proxiesHearOfImportedChanges(w *world) {
	record := acmeRecord()
	w.imports(ImportResult{Created: 1, KeysCreated: 1}, record)
	p := w.proxy("a")
	record.Plan, record.Keys[0].Revoked = "pro", true
	w.imports(ImportResult{Updated: 1}, record)
	changes := p.news().Changes
	last := changes[len(changes)-1]
	same(w, "the news", fmt.Sprint(last.Account.Plan, last.Account.Version, last.RevokedKey), fmt.Sprint("pro", 2, KeyID(record.Keys[0].Hash)))

	many := manyRecords(maxImportChanges)
	w.imports(ImportResult{Created: len(many), KeysCreated: len(many)}, many...)
	same(w, "new accounts void caches", p.news().Changes[0].Everything, false)
	for i := range many {
		many[i].Suspended = new(true)
	}
	w.imports(ImportResult{Updated: len(many)}, many...)
	same(w, "many changes void caches", p.news().Changes[0].Everything, true)
}

func anExportImportsAsTheSame(w, other *world) {
	pooled, keyed := w.create("pooled", "soft"), w.create("keyed", "keyed")
	w.renew("pooled")
	w.update(w.create("zeta", "open"), AccountEdit{Name: new("Zeta Ltd"), Suspended: new(true), Set: Overrides{"rate": terms.Unlimited}})
	busy, revoked := w.addKey(keyed, KeyEdit{Set: wholeUnits("units", 50)}), w.addKey(keyed, KeyEdit{SetLabels: map[string]string{"a": "b"}})
	must(w.RevokeKey(w.t.Context(), "test", revoked.key))
	p := w.proxy("a")
	p.report(busy, ask{limit: "units", used: 12, by: busy})
	p.report(pooled, ask{limit: "units", used: 130, by: w.addKey(pooled, KeyEdit{})})
	w.pass(time.Hour)
	other.pass(time.Hour)

	records := w.exportAll()
	other.imports(ImportResult{Created: 3, KeysCreated: 3}, records...)
	same(w, "the second export", other.exportAll(), records)
	other.expect(busy, "units", 12, 0)
	other.expect(pooled, "units", 130, 0)
	w.imports(ImportResult{Unchanged: 3}, records...)
}

func (w *world) exportAll() (all []Record) {
	for after := ""; ; {
		records, next, err := w.Export(w.t.Context(), after, 2)
		w.ok(err)
		if all, after = append(all, records...), next; next == "" {
			return all
		}
	}
}

func manyRecords(count int) []Record {
	records := make([]Record, count)
	for i := range records {
		records[i] = acmeRecord()
		records[i].Keys[0].Hash = keyRecord(fmt.Sprint(i)).Hash
		records[i].ID, records[i].Used = fmt.Sprintf("cus_%x", records[i].Keys[0].Hash[24:]), wholeUnits("units", 42)
	}
	return records
}

// BenchmarkImport imports 100,000 accounts, each with a key and usage, into an empty database.
func BenchmarkImport(b *testing.B) {
	records := manyRecords(100_000)
	eachDatabase(b, func(b *testing.B, fresh func(testing.TB) string) {
		b.Helper()
		for b.Loop() {
			w := newWorld(b, fresh(b))
			same(w, "accounts created", must(w.Import(b.Context(), "test", records, false)).Created, len(records))
		}
	})
}
