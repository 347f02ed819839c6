package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// These tests measure the exceptions to the promises, and hold each to its bound. With -v they print the figures.

// A proxy that is cut off goes on to the cap as it last knew it, while the others spend the same units.
// In a period that begins meanwhile, it knows of no use but its own.
func TestBoundOfOvershootUnderAllow(t *testing.T) {
	const maximum, usedBefore = 1000, 400
	for cutOff := 1; cutOff <= 3; cutOff++ {
		g := newRig(t, 3, setup{policy: quotaOf(allow, maximum)})
		g.expect(g.finish(g.steadily(200, 2*time.Second, script{}, g.proxies...)), statuses{ok: usedBefore})
		g.run(reportLag)
		for _, p := range g.proxies[:cutOff] {
			p.cut = refusing
		}
		// A proxy hears of the others' use with its own reports, so its figure can be a report interval old.
		const unknown = 200 * 2 / 3
		flood := g.steadily(60, 45*time.Second, script{}, g.proxies...)
		served := usedBefore + g.finish(flood)[ok]
		bound := min(cutOff, 2)*(maximum-usedBefore) + cutOff*unknown
		t.Logf("%d of 3 proxies cut off for 45 s with %d of %d left: %d over", cutOff, maximum-usedBefore, maximum, served-maximum)
		if served <= maximum || served-maximum > bound {
			t.Errorf("%d were served, and the bound is %d over", served, bound)
		}
		for _, p := range g.proxies {
			p.cut = connected
		}
		g.expectUsed(acme, served)
	}
}

func TestBoundOfOvershootFromCostsKnownAfterwards(t *testing.T) {
	const maximum, cost, clients = 10_000, 50, 12
	for _, proxies := range []int{1, 3} {
		for _, reserve := range []int{0, cost} {
			worst := 0
			for seed := range uint64(5) {
				charge := fmt.Sprintf(`{cost: 'response.headers["x-cost"]', reserve: %d}`, reserve)
				g := newRig(t, proxies, setup{seed: seed, policy: quotaOf(deny, maximum) + "\nroutes: {default: {charge: {units: " + charge + "}}}"})
				served := g.callUntilRefused(clients, script{cost: fmt.Sprint(cost), wait: 200 * time.Millisecond})
				g.expectUsed(acme, served*cost)
				worst = max(worst, served*cost-maximum)
			}
			t.Logf("%d clients on %d proxies, each call costing %d and reserving %d: at worst %d over %d", clients, proxies, cost, reserve, worst, maximum)
			// The calls in flight, and what the other proxies hold: at most an eighth of the cap each.
			bound := clients*(cost-reserve) + (proxies-1)*maximum/8*(cost-reserve)/cost
			if worst < 0 || worst > bound {
				t.Errorf("the bound is %d", bound)
			}
		}
	}
}

// callUntilRefused has clients call in turn, each on its own proxy, and returns how many calls were served.
func (g *rig) callUntilRefused(clients int, s script) (served int) {
	running := make([]*request, clients)
	for i := range running {
		running[i] = g.begin(g.proxies[i%len(g.proxies)], s)
		g.run(s.wait / time.Duration(clients))
	}
	for len(running) > 0 {
		g.await("a call has ended", time.Minute, func() bool { return slices.ContainsFunc(running, (*request).ended) })
		i := slices.IndexFunc(running, (*request).ended)
		if r := running[i]; r.served {
			served, running[i] = served+1, g.begin(r.thread.proxy, s)
		} else {
			running = slices.Delete(running, i, i+1)
		}
	}
	return served
}

func TestBoundOfUsageLostWithAKilledProxy(t *testing.T) {
	const perSecond, kills = 200, 40
	g := newRig(t, 0, setup{policy: quotaOf(deny, 100_000_000)})
	var worst, total int
	for range kills {
		p, before := g.addProxy(between(g.world, 0, time.Hour), 0), g.used()
		served := 0
		requests := g.steadily(perSecond, between(g.world, 2*time.Second, 4*time.Second), script{}, p)
		p.kill()
		g.run(mostLatency)
		for _, r := range requests {
			if r.served {
				served++
			}
		}
		lost := served - (g.used() - before)
		if lost < 0 || lost > int(perSecond*reportLag/time.Second) {
			t.Errorf("%d of %d requests were lost", lost, served)
		}
		worst, total = max(worst, lost), total+lost
	}
	t.Logf("over %d kills: on average %d ms of usage lost, at worst %d ms", kills, total*1000/perSecond/kills, worst*1000/perSecond)
}

func TestBoundOfTimeForAChangeToBeInForce(t *testing.T) {
	const changes = 12
	for _, c := range []struct {
		name   string
		upset  func(*rig)
		within time.Duration
	}{
		{"all is well", func(*rig) {}, 50 * time.Millisecond},
		{"the VM that holds the long poll has just died", (*rig).crashWatcher, atOnce},
		{"the long poll's connection has just been reset", func(g *rig) { g.network.reset(g.control.watches[0]) }, atOnce},
		// Exception: the proxy finds out from the answer to its next report.
		{"the long poll's answer vanishes", func(g *rig) { g.control.watches[0].fate.loseAnswer = true }, time.Second + atOnce},
	} {
		g := newRig(t, 3, setup{policy: quotaOf(deny, 100_000_000)})
		var worst time.Duration
		for n := range changes {
			g.run(between(g.world, 100*time.Millisecond, time.Second))
			c.upset(g)
			changedAt, maximum := g.now, fmt.Sprint(1_000_000+n)
			if n%2 == 0 {
				g.update(&adminv1.UpdateAccountRequest{Id: acme, Overrides: map[string]string{"units": maximum}})
			} else {
				g.update(&adminv1.UpdateAccountRequest{Id: acme, UnsetOverrides: []string{"units"}})
				g.control.publish(quotaOf(deny, 1_000_000+n))
			}
			for g.anyWorkerLacks(maximum) && g.now-changedAt <= c.within {
				worst = max(worst, g.now-changedAt)
				g.run(max((g.now-changedAt)/30, time.Millisecond))
			}
			if g.anyWorkerLacks(maximum) {
				t.Fatalf("when %s, a change is not in force after %v", c.name, c.within)
			}
		}
		t.Logf("when %s: old terms seen for at most %v", c.name, worst.Round(time.Millisecond))
	}
}

func (g *rig) anyWorkerLacks(maximum string) bool {
	var requests []*request
	for _, p := range g.proxies {
		for _, t := range p.threads {
			requests = append(requests, t.send(script{target: "/", key: g.key}))
		}
	}
	g.finish(requests)
	return slices.ContainsFunc(requests, func(r *request) bool { return r.header("x-ratelimit-limit") != maximum })
}

func (g *rig) crashWatcher() {
	watcher := g.control.watches[0].from
	watcher.crash()
	watcher.proxy.startVM(watcher.index)
}
