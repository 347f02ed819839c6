package rates

import (
	"testing"
	"time"
)

func withDebt(counter Request) Request {
	counter.CarriesDebt = true
	return counter
}

func TestDebt(t *testing.T) {
	runScenarios(t, []scenario{
		{"a bucket's debt is paid by its refill", withDebt(bucketOf(60*one, time.Minute)), func(r *rig) {
			r.ask("a", 10*one)
			near(r.t, "used", r.report("a", 300*one).Used, 300*one)
			near(r.t, "wait", r.ask("b", one).RetryIn, 241*time.Second)
			r.wait(240 * time.Second)
			equal(r.t, "early", r.passes(one), false)
			r.wait(2 * time.Second)
			equal(r.t, "once it is paid", r.passes(one), true)
		}},
		{"an ordinary bucket is never worse than empty", bucketOf(60*one, time.Minute), func(r *rig) {
			near(r.t, "used", r.report("a", 300*one).Used, 60*one)
		}},
		{"a window's debt stays until it leaves", withDebt(windowOf(60*one, time.Minute)), func(r *rig) {
			r.report("a", 300*one)
			r.wait(59 * time.Second)
			equal(r.t, "early", r.passes(one), false)
			r.wait(time.Second)
			equal(r.t, "once it has left", r.passes(60*one), true)
		}},
		{"debt recalls what other proxies hold", withDebt(bucketOf(60*one, time.Minute)), func(r *rig) {
			r.ask("b", 20*one)
			equal(r.t, "a recall while the lease is backed", r.report("a", 40*one).Recall, false)
			equal(r.t, "a recall once it is not", r.report("a", 5*one).Recall, true)
		}},
		{"new terms forgive a bucket's debt", withDebt(bucketOf(60*one, time.Minute)), func(r *rig) {
			r.report("a", 6000*one)
			smaller := r.batch("a", 0, exactly(one))
			smaller.Max, smaller.Capacity = 6*one, 6*one
			near(r.t, "wait", r.send(smaller).RetryIn, 10*time.Second)
		}},
	})
}
