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

const contestLength = 2 * time.Second

// contest leaves one proxy with a lease of a new lot while the lot expires, a period ends or usage
// is recorded. The other proxies then spend all that they can, and that one goes last.
// Chance alone seldom brings these together.
func (t *trial) contest(a *account) {
	if !t.control.up() {
		return
	}
	holder, event := pick(t.world, t.living()...), pick(t.world, t.renew, t.renew, t.record, nil)
	life := forever
	if event == nil {
		life = between(t.world, 300*time.Millisecond, time.Second)
	}
	t.counts["contests for a lot"]++
	t.buy(a, whole(between(t.world, 16, 30)), life)
	spend := func(at time.Duration, count int, from func() []*proxy) {
		t.after(at, func() {
			for proxies := from(); count > 0 && len(proxies) > 0; count-- {
				t.visit(pick(t.world, proxies...), a, a.keys[0], fundedRoutes[t.funded][0], script{cost: "2"})
			}
		})
	}
	alone := func() []*proxy { return []*proxy{holder} }
	others := func() []*proxy { return slices.DeleteFunc(t.living(), func(p *proxy) bool { return p == holder }) }
	spend(50*time.Millisecond, 1, alone)
	t.after(200*time.Millisecond, func() {
		if holder.cut == connected && t.chance(0.7) {
			t.cutOff(holder, contestLength-200*time.Millisecond)
		}
		if event != nil && t.control.up() {
			event(a)
		}
	})
	spend(1300*time.Millisecond, 40, others)
	spend(1700*time.Millisecond, 6, alone)
}
