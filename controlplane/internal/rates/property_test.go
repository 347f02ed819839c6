package rates

import (
	"flag"
	"os"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	"github.com/allotproxy/allot/internal/seeded"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// TestMain makes the histories longer than rapid would. -rapid.steps still overrides it.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.steps", "60"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// oracle is the definition of a limit, checked the slow way against all that was admitted.
type oracle struct {
	limit Request
	log   []entry
}

func (o *oracle) allows(cost amount.Amount, now time.Time) bool {
	total, spanUS := cost, o.limit.Span.Microseconds()
	for i := len(o.log) - 1; i >= 0; i-- {
		total += o.log[i].spent
		lengthUS := now.UnixMicro() - o.log[i].atUS
		allowed := o.limit.Capacity
		if o.limit.Kind == edgev1.Kind_KIND_BUCKET {
			allowed += amount.Amount(amount.MulDivFloor(lengthUS, int64(o.limit.Max), spanUS))
		} else if lengthUS >= spanUS {
			break
		}
		if total > allowed {
			return false
		}
	}
	return cost <= o.limit.Capacity
}

func (o *oracle) admit(t reporter, cost amount.Amount, now time.Time) {
	t.Helper()
	if !o.allows(cost, now) {
		t.Fatalf("%v more at %d passes the limit, after %v", cost, now.UnixMicro(), o.log)
	}
	o.log = append(o.log, entry{now.UnixMicro(), cost})
}

func drawLimit(t *rapid.T) Request {
	maximum := amount.Amount(rapid.IntRange(1, 40).Draw(t, "max")) * one
	span := rapid.SampledFrom([]time.Duration{time.Second, 7 * time.Second, time.Minute}).Draw(t, "span")
	if rapid.Bool().Draw(t, "window") {
		return windowOf(maximum, span)
	}
	limit := bucketOf(maximum, span)
	limit.Capacity = amount.Amount(rapid.IntRange(1, 40).Draw(t, "capacity")) * one
	return limit
}

func drawAmount(t *rapid.T, name string, most amount.Amount) amount.Amount {
	const tenth = one / 10
	return most - amount.Amount(rapid.Int64Range(0, int64(most/tenth)).Draw(t, name))*tenth
}

func drawWait(t *rapid.T) time.Duration {
	return rapid.SampledFrom([]time.Duration{1, 50, 333, 1000, 4000, 9900, 10_200, 61_000}).Draw(t, "ms") * time.Millisecond
}

// proxy follows the protocol in edge.proto.
type proxy struct {
	name           string
	balance, spent amount.Amount
	spentAt, until time.Time
	// open is the batch that has no receipt yet.
	open *Request
}

func (p *proxy) openBatch(t *rapid.T, r *rig) Request {
	if p.open == nil {
		if !r.counter.Now.Before(p.until) {
			p.balance = 0
		}
		p.balance = drawAmount(t, "keep", p.balance)
		need := drawAmount(t, "need", r.counter.Capacity)
		batch := r.batch(p.name, p.spent, lend.Demand{
			Keep: p.balance, Least: min(need, one), Need: need, Want: drawAmount(t, "want", r.counter.Capacity), Step: one,
		})
		batch.SpentAgo = r.counter.Now.Sub(p.spentAt)
		p.open, p.spent = &batch, 0
	}
	return *p.open
}

func TestNoIntervalPassesTheLimit(t *testing.T) {
	onEveryStore(t, func(t *testing.T, start newRig) {
		t.Helper()
		seeded.Check(t, func(t *rapid.T) {
			r := start(t, drawLimit(t))
			truth := oracle{limit: r.counter}
			fleet := []*proxy{{name: "a"}, {name: "b"}, {name: "c"}}
			pick := func(t *rapid.T) *proxy { return fleet[rapid.IntRange(0, len(fleet)-1).Draw(t, "proxy")] }
			var network []Request
			spend := func(p *proxy, cost amount.Amount) {
				if cost > 0 && r.counter.Now.Before(p.until) {
					truth.admit(t, cost, r.counter.Now)
					p.balance, p.spent, p.spentAt = p.balance-cost, p.spent+cost, r.counter.Now
				}
			}
			sync := func(t *rapid.T, p *proxy) {
				lease := r.send(p.openBatch(t, r))
				p.balance, p.until, p.open = max(lease.Held-p.spent, 0), r.counter.Now.Add(lease.TTL), nil
			}
			t.Repeat(map[string]func(*rapid.T){
				"wait": func(t *rapid.T) { r.wait(drawWait(t)) },
				"sync": func(t *rapid.T) { sync(t, pick(t)) },
				"spend some": func(t *rapid.T) {
					p := pick(t)
					spend(p, drawAmount(t, "cost", p.balance))
				},
				"spend all at the last moment": func(t *rapid.T) {
					p := pick(t)
					if left := p.until.Sub(r.counter.Now); left > 0 {
						r.wait(left - time.Microsecond)
						spend(p, p.balance)
					}
				},
				"wait, sync and spend all": func(t *rapid.T) {
					p := pick(t)
					r.wait(drawWait(t))
					sync(t, p)
					spend(p, p.balance)
				},
				"send without a receipt": func(t *rapid.T) { network = append(network, pick(t).openBatch(t, r)) },
				"deliver late or twice": func(t *rapid.T) {
					if len(network) > 0 {
						r.send(network[len(network)-1-rapid.IntRange(0, len(network)-1).Draw(t, "age")])
					}
				},
				"restart": func(t *rapid.T) {
					p := pick(t)
					*p = proxy{name: p.name + "'"}
				},
			})

			r.wait(leaseLife + r.counter.Span*time.Duration(1+r.counter.Capacity/r.counter.Max))
			equal(t, "the whole capacity, after a rest", r.passes(r.counter.Capacity), true)
		})
	})
}

// With prompt reports and recalls, leases cost nothing: the fleet decides as one limiter would.
func TestAllOfTheLimitCanBeSpent(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		r := memoryRig(t, drawLimit(t))
		truth := oracle{limit: r.counter}
		names := []string{"a", "b", "c"}
		held := map[string]amount.Amount{}
		recall := func() {
			for _, name := range names {
				held[name] = r.report(name, 0).Held
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"wait": func(t *rapid.T) {
				recall()
				r.wait(drawWait(t))
			},
			"call": func(t *rapid.T) {
				name, cost := rapid.SampledFrom(names).Draw(t, "proxy"), max(drawAmount(t, "cost", 3*one), one/10)
				lease := r.send(r.batch(name, 0, lend.Demand{Keep: held[name], Least: cost, Need: cost, Want: 10 * one}))
				if lease.Recalling {
					recall()
					lease = r.ask(name, cost)
				}
				held[name] = lease.Held
				equal(t, "passes", lease.Held >= cost, truth.allows(cost, r.counter.Now))
				if lease.Held >= cost {
					truth.admit(t, cost, r.counter.Now)
					held[name] = r.send(r.batch(name, cost, lend.Demand{Keep: lease.Held - cost})).Held
					return
				}
				recall()
				if wait := r.ask(name, cost).RetryIn; cost <= r.counter.Capacity {
					equal(t, "passes after the wait", truth.allows(cost, r.counter.Now.Add(wait)), true)
					equal(t, "passes sooner", truth.allows(cost, r.counter.Now.Add(wait-time.Microsecond)), false)
				}
			},
		})
	})
}
