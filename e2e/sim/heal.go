package sim

import (
	"context"
	"net/http"
	"slices"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// heal ends every fault, and waits until nothing that one left can still be in anybody's way.
func (t *trial) heal() {
	t.log("healing")
	// Requests that were due by the end still go out.
	t.run(2 * time.Second)
	t.network.weather, t.healed = nil, true
	if t.network.refuses != nil {
		t.network.refuses = nil
		t.run(abandonedBatch)
	}
	// A long poll can outlast the weather in which it was sent.
	for _, p := range t.proxies {
		for _, thread := range p.threads {
			for _, m := range thread.calls {
				m.fate = fate{}
			}
		}
	}
	for _, a := range t.accounts {
		t.resume(a)
		t.cancelScheduled(a)
	}
	t.await("every request has ended", 20*time.Second, func() bool { return t.running == 0 })
	t.await("every proxy is in touch", 20*time.Second, func() bool {
		return !slices.ContainsFunc(t.living(), func(p *proxy) bool { return p.troubled(t.now-backOff, forever) })
	})
	if len(t.living()) < len(t.proxies) {
		t.releaseTheDead()
	}
	if slices.ContainsFunc(t.visits, func(v *visit) bool { return v.stranded() }) {
		t.counts["stranded reservations"]++
		t.run(strandedTimeout)
	}
	t.run(reportLag)
}

func (t *trial) releaseTheDead() {
	if !latest(t.editions).deny && t.chance(0.2) {
		t.run(silence + 2*stepInterval)
		return
	}
	for _, listed := range t.listProxies() {
		for _, p := range t.proxies {
			if p.id == listed.Id && !p.alive() {
				t.log("%s is released", p.name)
				_, err := t.control.admin.ReleaseProxy(context.Background(), &adminv1.ReleaseProxyRequest{Proxy: p.id, Force: true})
				t.must(err)
				t.noteReleased(p)
			}
		}
	}
}

func (t *trial) listProxies() []*adminv1.Proxy {
	listed, err := t.control.admin.ListProxies(context.Background(), &adminv1.ListProxiesRequest{})
	t.must(err)
	return listed.Proxies
}

// spendOut uses up one hard cap through one proxy, whoever holds it. The audit
// then shows that the refusal at the end came only when all of it was spent.
func (t *trial) spendOut() {
	a, p := pick(t.world, t.accounts...), pick(t.world, t.living()...)
	route := "GET /one"
	switch busy := t.busyLimit(); {
	case t.funded != nil && t.offerNow(a, t.funded).stops():
		route = fundedRoutes[t.funded][0]
	case busy == seats:
		route = takeSeat
	case busy == perUser:
		route = byUser
	case busy == budget && latest(t.editions).maximums[setIn("", budget)] != vastMax:
		route = optional
	case busy == credits || isSoft(latest(a.standings).plan, units):
		route = "GET /paid"
	}
	t.log("spending out %s", route)
	for range 50 {
		first := len(t.visits)
		for range 12 {
			a.seated = nil // So that none is released.
			t.visit(p, a, a.keys[0], route, script{})
		}
		t.await("the requests have ended", 2*parkTimeout, func() bool { return t.running == 0 })
		for _, v := range t.visits[first:] {
			switch {
			case v.gotStatus == http.StatusTooManyRequests, v.gotStatus == http.StatusPaymentRequired:
				return
			case v.tableWasFull():
				t.run(idleTimeout + reportLag)
			case !v.served:
				t.fail("convergence: after the healing, %v got %d %s", v, v.gotStatus, v.gotBody)
			}
		}
	}
	t.fail("exact: %s was never refused %s", a.id, route)
}

// converge has the proxies hand everything back, in one of the three ways that they do.
func (t *trial) converge() {
	switch way := t.random.IntN(10); {
	case way == 0:
		t.log("idling")
		t.run(idleTimeout)
	case way < 5:
		for _, p := range t.living() {
			t.setDraining(p)
		}
	default:
		t.log("leaving")
		for _, p := range t.living() {
			p.leave()
		}
	}
	t.run(2 * reportLag)
	for _, p := range t.listProxies() {
		if p.LeaseCount > 0 {
			t.fail("convergence: %s still holds %d leases", p.Name, p.LeaseCount)
		}
	}
	held := 0
	for id, l := range t.leases {
		expires := id.limit.kind != edgev1.Kind_KIND_QUOTA && id.limit.kind != edgev1.Kind_KIND_GAUGE
		if expires && id.proxy.alive() && l.held > 0 && l.expiresAt > t.now {
			held++
		}
	}
	if held > 0 {
		t.fail("convergence: %d leases of rate limits are still out", held)
	}
}
