package sim

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

const quickSeeds = 150

var (
	seeds     = flag.Uint64("seeds", quickSeeds, "how many seeds to run")
	firstSeed = flag.Uint64("first", 1, "the first seed")
	onlySeed  = flag.Uint64("seed", 0, "run this seed alone, and print its trace")
)

// exercised is what a batch must have seen happen, or its passing shows little.
var exercised = []string{
	"admitted", "limited", "unauthenticated", "suspended", "unavailable", "admitted_in_outage", "parked",
	"lost races", "lost messages", "repeated messages", "delayed messages", "overtaken batches", "partitions",
	"killed proxies", "crashed VMs", "control plane crashes", "stranded reservations", "released leases",
	"changes", "recalls", "refusals by a spent quota", "requests owed no hop", "table_full",
	"grants", "refunds", "moved anchors", "scheduled changes", "adjustments",
	"charges known exactly", "charges that outlasted a change", "periods with two prices",
	"bulk releases", "floods of calls", "floods of invented keys", "refused_batches", "calls without a key", "refusals by local slots",
	"admissions after a cost above its reservation", "estimated",
	"refusals by budget", "refusals by per_user", "overrides of one value", "calls from strangers", "untallied counters known exactly",
	"floods of invented values", "refusals of one value too many", "rotations", "expiries", "calls with an expired secret",
	"lots", "balances with expired credits", "debts paid by a later lot", "statements with credits", "refusals for want of credit",
	"refusals by a ceiling", "overrides of a ceiling", "units in a later tier", "units at a negotiated price",
	"repeated events", "events dated in the past", "funded admissions in an outage", "contests for a lot",
}

func TestMain(m *testing.M) {
	// A trial's heap is small and short-lived, so the collector would run all the time.
	debug.SetGCPercent(1000)
	debug.SetMemoryLimit(1 << 30)
	m.Run()
}

func TestSeeds(t *testing.T) {
	if *onlySeed != 0 {
		if _, err := runTrial(*onlySeed, t.Output(), nil); err != nil {
			t.Fatalf("seed %d: %v", *onlySeed, err)
		}
		return
	}
	var (
		started atomic.Uint64
		running sync.WaitGroup
		mu      sync.Mutex
		totals  = map[string]int{}
	)
	for range runtime.GOMAXPROCS(0) {
		running.Go(func() {
			for n := started.Add(1); n <= *seeds; n = started.Add(1) {
				seed := *firstSeed + n - 1
				counts, err := runTrial(seed, nil, nil)
				if err != nil {
					t.Errorf("seed %d: %v\nfor its trace: go test ./e2e/sim -run TestSeeds -seed %d -v", seed, err, seed)
				}
				mu.Lock()
				for name, count := range counts {
					totals[name] += count
				}
				mu.Unlock()
			}
		})
	}
	running.Wait()
	for _, name := range slices.Sorted(maps.Keys(totals)) {
		t.Logf("%9d %s", totals[name], name)
	}
	for _, name := range exercised {
		if totals[name] == 0 && *seeds >= quickSeeds {
			t.Errorf("no seed had any %s", name)
		}
	}
}

func TestOneSeedGivesOneTrace(t *testing.T) {
	trace := func(seed uint64) string {
		var text bytes.Buffer
		counts, err := runTrial(seed, &text, nil)
		fmt.Fprintln(&text, counts, err)
		return text.String()
	}
	previous := ""
	for seed := range uint64(8) {
		first := trace(seed)
		if first != trace(seed) {
			t.Errorf("seed %d gave two traces", seed)
		}
		if first == previous {
			t.Errorf("seeds %d and %d gave the same trace", seed-1, seed)
		}
		previous = first
	}
}
