package ledger

import (
	cryptorand "crypto/rand"
	"crypto/sha256"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

var (
	storedAccounts = flag.Int("accounts", 100_000, "how many accounts the benchmarks store")
	ownDatabase    = flag.String("database", "", "an empty database to measure; the tests' own PostgreSQL does not fsync")
)

func benchAccount(i int) string { return fmt.Sprintf("account-%07d", i) }

func benchHash(i int) []byte {
	hash := sha256.Sum256([]byte(benchAccount(i)))
	return hash[:]
}

// fill stores accounts on a hard cap, each with one key.
func (w *world) fill(count int) {
	for first := 0; first < count; first += 20_000 {
		w.ok(w.write(w.t.Context(), nil, func(t *txn) error {
			var accounts []Account
			var keys []keyVersion
			for i := first; i < min(first+20_000, count); i++ {
				account := t.newAccount(benchAccount(i))
				account.Plan, account.Overrides = "free", []*edgev1.Override{{Limit: terms.ID("units"), Max: 10_000_000 * one}}
				accounts, keys = append(accounts, account), append(keys, keyVersion{t.newKey(account.Id, benchHash(i)), 1})
			}
			t.saveAccounts(accounts...)
			t.saveKeys(keys...)
			return nil
		}))
	}
}

// reportCPU measures this process's own time, which a busy machine disturbs less
// than the clock's. PostgreSQL's is not in it.
func reportCPU(b *testing.B, itemsPerOp int) (stop func()) {
	b.Helper()
	spentNS := func() int64 {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	before := spentNS()
	return func() { b.ReportMetric(float64(spentNS()-before)/float64(b.N*itemsPerOp), "cpu-ns/item") }
}

// benchLoad is calls that go round some busy accounts.
type benchLoad struct {
	w        *world
	startUS  int64
	busy     []int
	sequence atomic.Uint64
}

func (l *benchLoad) batch(account int, used int64) *edgev1.Batch {
	report := &edgev1.Report{Limit: terms.ID("units"), Kind: edgev1.Kind_KIND_QUOTA, PeriodStartUs: l.startUS, Least: one, Want: 16 * one, Step: one}
	if used > 0 {
		report.Tallies = []*edgev1.Tally{{Key: KeyID(benchHash(account)), Route: 1, Hour: l.w.nowUS() / hourUS, Amount: used * one, Requests: used}}
	}
	return &edgev1.Batch{Account: benchAccount(account), Sequence: l.sequence.Add(1), AccountVersion: 1, Reports: []*edgev1.Report{report}}
}

// send shares out calls, and the accounts, among proxies that run at once. Each batch uses one unit.
func (l *benchLoad) send(calls, proxies, size int) {
	var running sync.WaitGroup
	for n := range proxies {
		p, own := l.w.proxy(fmt.Sprintf("%016x", n)), l.busy[n*len(l.busy)/proxies:(n+1)*len(l.busy)/proxies]
		running.Go(func() {
			for call := range (calls + n) / proxies {
				batches := make([]*edgev1.Batch, size)
				for i := range batches {
					batches[i] = l.batch(own[(call*size+i)%len(own)], 1)
				}
				must(p.trySend(batches...))
			}
		})
	}
	running.Wait()
}

func (l *benchLoad) measure(b *testing.B, proxies, size int) {
	b.Helper()
	const total = "SELECT CAST(sum(used) AS BIGINT) FROM counters WHERE key_id = 0"
	l.send(len(l.busy)/size+proxies, proxies, size)
	before, stop := l.w.number(total), reportCPU(b, size)
	b.ResetTimer()
	l.send(b.N, proxies, size)
	b.StopTimer()
	stop()
	b.ReportMetric(float64(b.N*size)/b.Elapsed().Seconds(), "counters/s")
	if got, want := l.w.number(total)-before, int64(b.N*size)*one; got != want {
		b.Fatalf("the ledger grew by %d, want %d", got, want)
	}
}

func BenchmarkLedger(b *testing.B) {
	if *ownDatabase != "" {
		measureLedger(b, func(testing.TB) string { return *ownDatabase })
		return
	}
	eachDatabase(b, measureLedger)
}

func measureLedger(b *testing.B, fresh func(testing.TB) string) {
	b.Helper()
	w := newWorld(b, fresh(b))
	w.fill(*storedAccounts)
	p, order := w.proxy("0123456789abcdef"), rand.New(rand.NewPCG(1, 1)).Perm(*storedAccounts)
	load := &benchLoad{w: w, startUS: w.meter(holder{account: benchAccount(0)}, "units").Period.StartUS, busy: order[:min(10_000, len(order))]}
	// A proxy's calls are full at 256 batches.
	for _, shape := range []struct{ proxies, batches int }{{1, 256}, {8, 256}, {64, 1}} {
		b.Run(fmt.Sprintf("settle-%dx%d", shape.proxies, shape.batches), func(b *testing.B) { load.measure(b, shape.proxies, shape.batches) })
	}
	b.Run("record", func(b *testing.B) {
		events, sent := make([]UsageEvent, maxUsageEvents), 0
		defer reportCPU(b, len(events))()
		for b.Loop() {
			for i := range events {
				sent++
				events[i] = UsageEvent{Account: benchAccount(load.busy[sent%len(load.busy)]), Limit: "units", Amount: amount.One, IdempotencyKey: cryptorand.Text()}
			}
			if repeated := must(w.Record(b.Context(), events)); len(repeated) > 0 {
				b.Fatal("new events were taken for repeats")
			}
		}
		b.ReportMetric(float64(sent)/b.Elapsed().Seconds(), "events/s")
	})
	b.Run("first-lease", func(b *testing.B) {
		defer reportCPU(b, 1)()
		for i := 0; b.Loop(); i++ {
			unseen := order[len(order)-1-i%len(order)]
			if p.lookUp(&edgev1.Lookup{KeyHash: benchHash(unseen)})[0] == "" || p.send(load.batch(unseen, 0)).Leases[0].Held == 0 {
				b.Fatal("no lease")
			}
		}
	})
	b.Run("unknown-keys", func(b *testing.B) {
		lookups := make([]*edgev1.Lookup, 256)
		for i := range lookups {
			lookups[i] = &edgev1.Lookup{KeyHash: benchHash(-1 - i)}
		}
		defer reportCPU(b, len(lookups))()
		for b.Loop() {
			p.lookUp(lookups...)
		}
		b.ReportMetric(float64(b.N*len(lookups))/b.Elapsed().Seconds(), "lookups/s")
	})
	b.Run("search-miss", func(b *testing.B) {
		defer reportCPU(b, 1)()
		for b.Loop() {
			_, _, err := w.Accounts(b.Context(), AccountQuery{Search: "nobody"})
			w.ok(err)
		}
	})
}
