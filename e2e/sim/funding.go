package sim

import (
	"slices"
	"time"
)

// scheduleFunding has lots bought, usage recorded and terms negotiated, if the trial has a funded quota.
func (t *trial) scheduleFunding() {
	if t.funded == nil {
		return
	}
	for _, a := range t.accounts {
		for range between(t.world, 0, 2) {
			t.buyLot(a)
		}
	}
	actions := []func(*account){t.buyLot, t.buyLot, t.buyLot, t.record, t.record, t.record}
	changes := []func(*account){t.overrideCeiling, t.negotiate, t.renew, t.changePlan}
	if t.billed {
		changes = append(changes, t.overrideCeiling, t.changePlan, t.editPolicy, t.editPolicy)
	}
	for _, change := range changes {
		actions = append(actions, func(a *account) { t.requireSameBills(func() { change(a) }) })
	}
	for range between(t.world, 2, 7) {
		a := pick(t.world, t.accounts...)
		t.amidTraffic(a, func() {
			pick(t.world, actions...)(a)
			t.auditBalance(a)
		})
	}
	if t.chance(0.7) {
		t.after(between(t.world, 0, t.length-contestLength), func() { t.contest(pick(t.world, t.accounts...)) })
	}
}

const contestLength = 3 * time.Second

// contest leaves one proxy with an idle lease of a new lot. Then the lot expires, or others take
// what the lease was lent from, and the proxy tries to spend it. Chance seldom brings these together.
func (t *trial) contest(a *account) {
	if !t.control.up() {
		return
	}
	t.counts["contests for a lot"]++
	holder, size, life := pick(t.world, t.living()...), whole(between(t.world, 16, 30)), forever
	spend := func(wait time.Duration, count int, proxies ...*proxy) {
		t.after(wait, func() {
			for i := 0; i < count && len(proxies) > 0; i++ {
				t.visit(pick(t.world, proxies...), a, a.keys[0], fundedRoutes[t.funded][0], script{cost: "2"})
			}
		})
	}
	cutOff := func() {
		if holder.cut == connected {
			t.cutOff(holder, contestLength-reportLag)
		}
	}
	// It comes when the holder has nothing more to report.
	event := cutOff
	switch t.random.IntN(4) {
	case 0:
		life = between(t.world, 1400*time.Millisecond, 2*time.Second)
	case 1:
		event = func() { t.recordCost(a, 2*size) }
	default:
		event = func() {
			cutOff()
			t.renew(a)
			spend(100*time.Millisecond, 50, slices.DeleteFunc(t.living(), func(p *proxy) bool { return p == holder })...)
		}
	}
	t.buy(a, size, life)
	spend(50*time.Millisecond, 1, holder)
	t.after(1300*time.Millisecond, func() {
		if t.control.up() {
			event()
		}
	})
	spend(2500*time.Millisecond, 6, holder)
}
