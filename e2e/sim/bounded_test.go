package sim

import (
	"fmt"
	"net/http"
	"testing"
	"time"
)

// ways is how many records a bucket holds.
const ways = 16

func TestATableFullOfUnreportedUsageAnswers503ToNewcomers(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(allow, "limits: {units: {quota: month, max: unlimited}}"), buckets: 1})
	p := g.proxies[0]
	guest := func(n int) script { return script{subject: fmt.Sprintf("guest%d", n)} }
	// Lookups get through, and reports do not.
	g.network.weather = func(m *message) fate { return fate{loseRequest: hasUsage(m)} }
	for n := range ways {
		g.expectReply(g.call(p, guest(n)), ok)
	}
	g.run(reportLag)
	turnedAway := g.call(p, guest(ways))
	g.expectReply(turnedAway, unavailable)
	g.expectBody(turnedAway, "no room")
	g.expectReply(g.call(p, guest(0)), ok)

	g.network.weather = nil
	g.expectUsed("guest0", 2)
	for n := ways; n < 2*ways; n++ {
		g.expectReply(g.call(p, guest(n)), ok)
	}
	// The first guests were evicted, and count on from where they were.
	g.run(reportLag)
	g.expectReply(g.call(p, guest(1)), ok)
	g.expectUsed("guest1", 2)
}

func TestAFloodOfUnknownKeysDoesNotLockOutARealKeysFirstCall(t *testing.T) {
	g := newRig(t, 1, setup{policy: quotaOf(deny, 100), workers: 1})
	p, before := g.proxies[0], g.proxies[0].sharedBytes()
	var flood []*request
	for i := range 10_000 {
		flood = append(flood, g.begin(p, script{key: fmt.Sprintf("invented%d", i), address: "203.0.113.9"}))
	}
	if p.sharedBytes() != before {
		t.Error("unknown keys took up shared data")
	}
	g.expectReply(g.call(p, script{address: "198.51.100.7"}), ok)
	if got := g.finish(flood); got[http.StatusUnauthorized] > 2048 || got[http.StatusUnauthorized]+got[unavailable] != len(flood) {
		t.Errorf("the flood got %v, and at most 2048 of it should have been looked up", got)
	}
}

func TestAFullPerIPTableDoesNotFreeALimitedAddress(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(deny, "limits: {knocks: {bucket: 1h, max: 4, per: ip}}"), buckets: 4})
	p, abuser := g.proxies[0], script{address: "203.0.113.9"}
	stranger := func(n int) script { return script{address: fmt.Sprintf("10.0.%d.%d", n/256, n%256)} }
	g.expect(g.inTurn(5, abuser, p), statuses{ok: 4, limited: 1})
	var sizes []int
	for n := range 2000 {
		g.expectReply(g.call(p, stranger(n)), ok)
		sizes = append(sizes, p.sharedBytes())
	}
	if sizes[2*ways] != latest(sizes) {
		t.Errorf("shared data grew from %d to %d bytes", sizes[2*ways], latest(sizes))
	}
	g.expectReply(g.call(p, abuser), limited)

	// When every record is limiting somebody, it is the newcomer that has to wait.
	for n := range ways - 1 {
		g.expect(g.inTurn(4, stranger(3000+n), p), statuses{ok: 4})
	}
	g.expectReply(g.call(p, stranger(4000)), unavailable)
	g.expectReply(g.call(p, abuser), limited)
}

func TestParkedRequestsAreBounded(t *testing.T) {
	// One caller gets half of the places.
	const maxParked, sent = parkedPlaces / 2, 9000
	g := newRig(t, 1, setup{policy: quotaOf(deny, 100), workers: 1})
	g.proxies[0].cut = silent
	var requests []*request
	for range sent {
		requests = append(requests, g.begin(g.proxies[0], script{}))
	}
	if g.running != maxParked {
		t.Errorf("%d requests are parked, want %d", g.running, maxParked)
	}
	g.expect(g.finish(requests), statuses{unavailable: sent})
	for _, r := range requests {
		// With so many parked, each is looked at three times a second.
		if waited := r.decidedAt - r.arrivedAt; waited > parkTimeout+time.Second/3 {
			t.Fatalf("%v waited %v", r, waited)
		}
	}
	g.proxies[0].cut = connected
	g.run(2 * backOff)
	g.expectReply(g.call(g.proxies[0], script{}), ok)
	g.expectUsed(acme, 1)
}

func TestAFloodOnASpentQuotaNeverReachesTheControlPlane(t *testing.T) {
	g := newRig(t, 1, setup{policy: quotaOf(deny, 3)})
	g.expect(g.inTurn(4, script{}, g.proxies...), statuses{ok: 3, limited: 1})
	g.expectUsed(acme, 3)
	before := g.counts["syncs"]
	g.expect(g.finish(g.steadily(500, 4*time.Second, script{}, g.proxies...)), statuses{limited: 2000})
	if calls := g.counts["syncs"] - before; calls > 0 {
		t.Errorf("it made %d calls", calls)
	}
}

func TestAnAccountFarFromItsCapMakesNoRequestWait(t *testing.T) {
	g := newRig(t, 3, setup{policy: policyOf(deny, `limits:
  units: {quota: month, max: 100000000}
  calls: {bucket: 1s, max: 100000}
  streams: {in_flight: true, max: 10000}`)})
	g.expect(g.inTurn(3, script{}, g.proxies...), statuses{ok: 3})
	g.run(59 * time.Second)
	before := g.counts["syncs"]
	for _, r := range g.steadily(1000, 10*time.Second, script{wait: 5 * time.Millisecond}, g.proxies...) {
		if r.parked || !r.served {
			t.Fatalf("%v waited, or got %d", r, r.gotStatus)
		}
	}
	if calls := g.counts["syncs"] - before; calls >= 100 {
		t.Errorf("10,000 requests made %d calls to the control plane", calls)
	}
}
