package ledger

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

var modelPolicy = strings.Replace(testPolicy, "GET /a: {", "GET /a: {dimensions: {model: query.model, region: query.region}, ", 1)

// tally is whole units of this hour. Labels come in pairs.
func (w *world) tally(route string, used int64, labels ...string) *edgev1.Tally {
	tally := &edgev1.Tally{Route: terms.ID(route), Hour: w.nowUS() / hourUS, Amount: used * one, Requests: 1}
	for i := 0; i < len(labels); i += 2 {
		tally.Dimensions = append(tally.Dimensions, &edgev1.Label{Name: labels[i], Value: labels[i+1]})
	}
	return tally
}

// invented is a unit for each of some numbered models.
func (w *world) invented(first, count int) (tallies []*edgev1.Tally) {
	for i := range count {
		tallies = append(tallies, w.tally("GET /a", 1, "model", fmt.Sprint("m", first+i)))
	}
	return tallies
}

func (p *testProxy) tallied(of holder, tallies ...*edgev1.Tally) *edgev1.Batch {
	batch := p.batch(of, ask{limit: "units"})
	batch.Reports[0].Tallies = tallies
	return batch
}

func (w *world) exec(statement string) {
	w.ok(w.db.Write(w.t.Context(), func(tx *store.Tx) error { tx.Exec(statement); return nil }))
}

// breakdown gives a line for each row of acme's history.
func (w *world) breakdown(q HistoryQuery) (lines []string) {
	q.Account = "acme"
	for _, row := range must(w.History(w.t.Context(), q)) {
		line := row.Route + " " + strings.ReplaceAll(string(row.Dimensions), "\n", " ") + row.Used.String()
		if row.StartUS != 0 {
			line = time.UnixMicro(row.StartUS).UTC().Format("02T15 ") + strings.TrimSpace(line)
		}
		lines = append(lines, strings.TrimSpace(line))
	}
	return lines
}

// byModel also checks that the models add up to the account's counters.
func (w *world) byModel(of holder) map[string]int64 {
	w.t.Helper()
	used := map[string]int64{}
	var sum amount.Amount
	for _, row := range must(w.History(w.t.Context(), HistoryQuery{Account: of.account, ByDimensions: []string{"model"}})) {
		used[row.Dimensions.Value("model")], sum = int64(row.Used)/one, sum+row.Used
	}
	same(w, "the sum over models", int64(sum), w.number("SELECT CAST(sum(used) AS BIGINT) FROM counters WHERE account = $1 AND key_id = 0", of.account))
	return used
}

func historyIsGroupedByDimensions(w *world) {
	w.usePolicy(modelPolicy)
	acme, p := w.create("acme", "open"), w.proxy("p")
	w.create("idle", "open")
	same(w, "before any usage", w.breakdown(HistoryQuery{ByDimensions: []string{"model"}}), nil)
	p.send(p.tallied(acme, w.tally("GET /a", 1, "model", "a=b", "region", "eu"), w.tally("GET /a", 2, "model", "a=b"),
		w.tally("GET /a", 4, "region", "eu"), w.tally("GET /b", 8, "model", "a=b"), w.tally("GET /a", 16)))
	w.pass(24 * time.Hour)
	// The next day gives the same number to another combination.
	p.send(p.tallied(acme, w.tally("GET /b", 32, "model", "<b>,")))

	for range 2 {
		same(w, "whole", w.breakdown(HistoryQuery{}), []string{"63"})
		same(w, "by route", w.breakdown(HistoryQuery{ByRoute: true}), []string{"GET /a 23", "GET /b 40"})
		same(w, "by model", w.breakdown(HistoryQuery{ByDimensions: []string{"model"}}), []string{"20", "model=<b>, 32", "model=a=b 11"})
		same(w, "by day, route and region", w.breakdown(HistoryQuery{ByDay: true, ByRoute: true, ByDimensions: []string{"region"}}),
			[]string{"10T00 GET /a 18", "10T00 GET /a region=eu 5", "10T00 GET /b 8", "11T00 GET /b 32"})
		w.refused(failure(w.History(w.t.Context(), HistoryQuery{Account: "acme", ByDimensions: []string{"model", "modle"}})),
			Invalid, `"modle", only by key, route, hour, day, model or region`)
		// All of it still holds once the dimensions have left the policy.
		w.usePolicy(testPolicy)
	}
	w.refused(failure(w.History(w.t.Context(), HistoryQuery{Account: "idle", ByDimensions: []string{"model"}})), Invalid, "only by key, route, hour or day")
}

func inventedValuesAreBoundedEachDay(w *world) {
	acme, calm, p := w.create("acme", "open"), w.create("calm", "open"), w.proxy("p")
	// The proxy's own "other" takes up no place.
	p.send(p.tallied(acme, w.tally("GET /a", 1, "model", "other")))
	for first := 0; first < 5000; first += 125 {
		batch := p.tallied(acme, w.invented(first, 125)...)
		p.send(batch)
		p.send(batch)
		w.pass(10 * time.Minute)
	}
	used := w.byModel(acme)
	same(w, "values, the last kept, the first not, and other", []int64{int64(len(used)), used["m199"], used["m200"], used["other"]}, []int64{201, 1, 0, 4801})

	w.restart()
	p.send(p.tallied(acme, w.tally("GET /a", 10, "model", "m7"), w.tally("GET /b", 20, "model", "m7", "region", "eu")))
	p.send(p.tallied(calm, w.tally("GET /a", 1, "model", "m4000")))
	same(w, "a value that has a place", w.byModel(acme)["m7"], 11)
	same(w, "another route's overflow", w.breakdown(HistoryQuery{ByRoute: true, ByAllDimensions: true})[201:], []string{"GET /b model=other region=other 20"})
	same(w, "another account", w.byModel(calm), map[string]int64{"m4000": 1})
	same(w, "rows", w.number("SELECT count(*) FROM combinations WHERE account = 'acme'"), 202)

	late := w.tally("GET /a", 1, "model", "late")
	w.pass(12 * time.Hour)
	p.send(p.tallied(acme, late, w.tally("GET /a", 1, "model", "m4000")))
	used = w.byModel(acme)
	same(w, "late for the full day, and new on the next", []int64{used["late"], used["m4000"]}, []int64{0, 1})
}

func racingProxiesShareTheBound(w *world) {
	acme := w.create("acme", "open")
	var racing sync.WaitGroup
	failures := make([]error, 6)
	for i := range failures {
		p := w.proxy(fmt.Sprint("p", i))
		batches, _ := w.readBatches(&edgev1.SyncRequest{Proxy: p.id, Batches: []*edgev1.Batch{p.tallied(acme, w.invented(i*50, 100)...)}})
		// Past the lanes, as the calls of several replicas are.
		racing.Go(func() { failures[i] = w.commit(w.t.Context(), batches) })
	}
	racing.Wait()
	w.ok(errors.Join(failures...))
	w.expect(acme, "units", 600, 0)
	same(w, "values", len(w.byModel(acme)), maxCombinations+1)
}

func badDimensionsLoseNoUsage(w *world) {
	acme, p := w.create("acme", "open"), w.proxy("p")
	longest := strings.Repeat("é", 48)
	p.send(p.tallied(acme,
		w.tally("GET /a", 1, "Model", "x", "", "x", "a=b", "x", "a\x00", "x", strings.Repeat("n", 33), "x", "model", ""),
		w.tally("GET /a", 2, "a", "nul\x00", "b", "\xff", "c", longest+"x", "d", "x\ne=forged"),
		w.tally("GET /a", 4, "e", "5", "d", "4", "BAD", "0", "c", "3", "b", "2", "a", "1", "a", "again"),
		w.tally("GET /a", 8, "model", longest)))
	same(w, "kept", w.breakdown(HistoryQuery{ByAllDimensions: true}),
		[]string{"1", "a=1 b=2 c=3 d=4 4", "a=other b=other c=other d=other 2", "model=" + longest + " 8"})
	same(w, "names", must(w.DimensionNames(w.t.Context())), []string{"a", "b", "c", "d", "model"})
}

func aSplitTransactionFilesDimensionsOnce(w *world) {
	p := w.proxy("p")
	var accounts []holder
	var batches []*edgev1.Batch
	for i := range 5 {
		accounts = append(accounts, w.create(fmt.Sprint("account", i), "open"))
		batches = append(batches, p.tallied(accounts[i], w.invented(0, 2)...))
	}
	// This fails the last write of the transaction, after the combinations are in.
	w.exec("CREATE UNIQUE INDEX planted ON history (account) WHERE account = 'account3'")
	if refused, ok := errors.AsType[*RefusedBatch](failure(p.trySend(batches...))); !ok || refused.Account != "account3" {
		w.t.Fatalf("got %v", refused)
	}
	same(w, "combinations", w.number("SELECT count(*) FROM combinations"), 8)
	w.exec("DROP INDEX planted")
	must(p.trySend(batches...))
	for _, account := range accounts {
		same(w, account.account, w.byModel(account), map[string]int64{"m0": 1, "m1": 1})
	}
}

func dimensionsAreRolledUpAndPruned(w *world) {
	acme, p := w.create("acme", "open"), w.proxy("p")
	for _, model := range []string{"a", "a", "b", "a"} {
		p.send(p.tallied(acme, w.tally("GET /a", 2, "model", model), w.tally("GET /b", 1)))
		w.pass(7 * time.Hour)
	}
	byHour := HistoryQuery{ByHour: true, ByRoute: true, ByDimensions: []string{"model"}}
	lastDay := []string{"11T00 GET /a model=a 2", "11T00 GET /a model=b 2", "11T00 GET /b 2"}
	w.pass(36 * 24 * time.Hour)
	w.run(time.Minute)
	same(w, "rolled up", w.breakdown(byHour), append([]string{"10T00 GET /a model=a 4", "10T00 GET /b 2"}, lastDay...))
	same(w, "by model", w.byModel(acme), map[string]int64{"": 4, "a": 6, "b": 2})

	w.pass((400 - 36) * 24 * time.Hour)
	w.run(time.Minute)
	same(w, "the first day pruned", w.breakdown(byHour), lastDay)
	same(w, "the last day's combinations", w.number("SELECT count(*) FROM combinations"), 2)
	w.pass(24 * time.Hour)
	w.run(time.Minute)
	same(w, "rows", w.number("SELECT (SELECT count(*) FROM combinations) + (SELECT count(*) FROM history)"), 0)
}

// Any statement on the dropped tables would fail.
func usageWithoutDimensionsTouchesNeitherTable(w *world) {
	acme, p := w.create("acme", "open"), w.proxy("p")
	w.exec("DROP TABLE combinations")
	w.exec("DROP TABLE dimension_names")
	p.report(acme, ask{limit: "units", used: 3})
	for _, rows := range []int64{1, 0} {
		w.pass(250 * 24 * time.Hour)
		w.run(time.Minute)
		same(w, "rolled-up rows", w.number("SELECT count(*) FROM history WHERE hour % 24 = 0"), rows)
	}
}
