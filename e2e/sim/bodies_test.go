package sim

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// basis is what a route's cost is worked out from.
type basis int

const (
	flat basis = iota
	byField
	byBytes
	byResponseHeader
	byResponseBody
)

const (
	maxBody = 1024
	// flatReserve is what byResponseHeader reserves.
	flatReserve = 7
	// roomy is a cap that no seed comes near.
	roomy = 10_000
)

// tariff is one edition of the route's price.
type tariff struct {
	basis  basis
	factor int
}

func (t tariff) readsBody() bool { return t.basis == byField || t.basis == byResponseBody }

func (t tariff) yaml() string {
	return fmt.Sprintf([...]string{
		flat:             `%d`,
		byField:          `"body.n * %d"`,
		byBytes:          `"ceil(request.bytes / 100) * %d"`,
		byResponseHeader: `{reserve: ` + strconv.Itoa(flatReserve) + `, cost: 'response.headers["x-cost"] * %d'}`,
		byResponseBody:   `{reserve: body.n, cost: "response.body.used * %d"}`,
	}[t.basis], t.factor)
}

// priced is an exchange, and the numbers that it carries.
type priced struct {
	*exchange
	field, used int
	// bodyless is true of a response that ends with its headers.
	bodyless bool
}

// bodyTrial is a few requests by one account, through one proxy.
type bodyTrial struct {
	*rig
	tariffs  []tariff
	chargeOn string
	// gate is a second limit, of which a request takes one.
	gate     string
	gateSize int
	// caps are those of the plans basic and other.
	caps  [2]int
	calls []priced
	// warmed is what was spent to give the proxy a lease.
	warmed int
}

func TestBodies(t *testing.T) {
	first, count := *firstSeed, 2**seeds
	if *onlySeed != 0 {
		first, count = *onlySeed, 1
	}
	seen := map[string]int{}
	for seed := first; seed < first+count; seed++ {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			b := newBodyTrial(t, seed)
			b.play()
			b.audit()
			for _, c := range b.calls {
				seen[c.ending()]++
			}
		})
	}
	t.Log(seen)
	for _, ending := range []string{"served", "abandoned", "refused", "cut off", "answered early"} {
		if seen[ending] == 0 && count >= quickSeeds {
			t.Errorf("no request was %s", ending)
		}
	}
}

func newBodyTrial(t *testing.T, seed uint64) *bodyTrial {
	t.Helper()
	b := &bodyTrial{rig: newRig(t, 0, setup{seed: seed, policy: quotaOf(allow, roomy)})}
	w := b.world
	b.chargeOn = pick(w, "admission", "admission", "success")
	b.gate = pick(w, "in_flight: true", "in_flight: true, scope: proxy", "in_flight: true, per: ip", "bucket: 1s, per: ip")
	b.gateSize = pick(w, 2, 100, 100)
	b.caps = [2]int{pick(w, roomy, between(w, 2, 40)), pick(w, roomy, between(w, 2, 40))}
	b.publish(b.someBasis())
	lag := pick(w, 0, 5*time.Millisecond, 30*time.Millisecond)
	b.network.weather = func(*message) fate { return fate{delayAnswer: between(w, 0, lag)} }
	return b
}

func (b *bodyTrial) someBasis() basis {
	return pick(b.world, flat, byField, byField, byBytes, byBytes, byBytes, byResponseHeader, byResponseBody)
}

// publish names the plan's header after the edition, which shows what a request was admitted under.
func (b *bodyTrial) publish(from basis) {
	next := tariff{from, len(b.tariffs) + 1}
	b.control.publish(fmt.Sprintf(`version: 1
max_body: %d
upstream: {account_header: off, plan_header: edition-%d}
limits: {units: {quota: month, charge_on: %s}, gate: {%s, max: %d}}
plans: {basic: {units: %d}, other: {units: %d}}
routes:
  POST /call: {charge: {gate: 1, units: %s}}
  GET /warm: {charge: {units: 1}}
  GET /key: free
  GET /probe: {charge: {units: 1, gate: %[5]d}}
`, maxBody, len(b.tariffs), b.chargeOn, b.gate, b.gateSize, b.caps[0], b.caps[1], next.yaml()))
	b.tariffs = append(b.tariffs, next)
}

func (b *bodyTrial) play() {
	w, p := b.world, b.addProxy(0, 0)
	// The proxy starts with nothing, or with its policy, the key too, or a lease as well.
	switch pick(w, "nothing", "nothing", "nothing", "policy", "key", "lease") {
	case "policy":
		b.run(100 * time.Millisecond)
	case "key":
		b.expectReply(b.call(p, script{target: "/key"}), ok)
	case "lease":
		b.expectReply(b.call(p, script{target: "/warm"}), ok)
		b.warmed = 1
	}
	span := pick(w, 5*time.Millisecond, 40*time.Millisecond)
	for id := range between(w, 1, 6) {
		c := b.draw(p, id, span)
		b.calls = append(b.calls, c)
		b.after(pick(w, 0, between(w, 0, span)), func() { c.event(c.start) })
	}
	changeAt := between(w, 0, span)
	switch b.random.IntN(4) {
	case 0:
		b.after(changeAt, func() { b.publish(pick(w, b.tariffs[0].basis, b.someBasis())) })
	case 1:
		b.after(changeAt, func() { b.update(&adminv1.UpdateAccountRequest{Id: acme, Plan: "other"}) })
	default:
		b.caps[1] = b.caps[0]
	}
	b.run(span)
	for _, c := range b.calls {
		b.await(fmt.Sprintf("request %d has ended", c.id), parkTimeout, c.ended)
	}
	b.network.weather = nil
}

func (b *bodyTrial) draw(p *proxy, id int, span time.Duration) priced {
	w := b.world
	c := priced{field: between(w, 1, 12), used: between(w, 0, 12), bodyless: w.chance(0.15)}
	s := script{
		target: "POST /call", key: b.key, status: pick(w, ok, ok, http.StatusBadGateway), cost: strconv.Itoa(c.used),
		patience: pick(w, 0, 0, between(w, 1, 3*span)),
	}
	c.exchange = &exchange{
		upload: upload{request: &request{script: s, id: id, thread: p.anyThread(), endedAt: forever}}, w: w,
		holdHeaders: w.chance(0.6), declared: w.chance(0.3), trailers: w.chance(0.3), hasty: w.chance(0.3),
		pace: pick(w, span/10, span/2, span),
	}
	if w.chance(0.95) {
		c.content = fmt.Appendf(nil, `{"pad":%q,"n":%d}`, strings.Repeat("x", between(w, 0, maxBody+50)), c.field)
	}
	if !c.bodyless {
		c.unsent = fmt.Appendf(nil, `{"used":%d}`, c.used)
	}
	return c
}

func (c priced) ending() string {
	switch replied := len(c.replies) > 0; {
	case c.answeredEarly:
		return "answered early"
	case replied && c.forwarded:
		return "cut off"
	case replied:
		return "refused"
	case c.over:
		return "served"
	}
	return "abandoned"
}

// tariffOf is the last under which the filter prepared the request for the upstream.
func (b *bodyTrial) tariffOf(c priced) tariff {
	edition := 0
	for _, header := range c.upstreamHeaders {
		if number, found := strings.CutPrefix(header[0], "edition-"); found {
			edition, _ = strconv.Atoi(number)
		}
	}
	return b.tariffs[edition]
}

// price is what the manual says that a request costs, given what the host saw of it.
func (b *bodyTrial) price(c priced) int {
	if !c.forwarded || c.answeredEarly || b.chargeOn == "success" && c.upstreamStatus != ok {
		return 0
	}
	switch t := b.tariffOf(c); {
	case t.basis == flat:
		return t.factor
	case t.basis == byField:
		return c.field * t.factor
	case t.basis == byBytes && c.declared:
		return (len(c.content) + 99) / 100 * t.factor
	case t.basis == byBytes:
		return (c.passed + 99) / 100 * t.factor
	case t.basis == byResponseHeader && c.upstreamStatus == 0:
		return flatReserve
	case t.basis == byResponseBody && (c.upstreamStatus == 0 || c.bodyless || len(c.unsent) > 0):
		return c.field
	default:
		return c.used * t.factor
	}
}

// mayAnswer reports whether the filter had a reason for its reply.
func (b *bodyTrial) mayAnswer(c priced, status int) bool {
	t := b.tariffOf(c)
	if c.forwarded {
		return status == limited && t.basis == byBytes && !c.declared && min(b.caps[0], b.caps[1]) < roomy
	}
	switch status {
	case limited:
		return min(b.caps[0], b.caps[1]) < roomy || b.gateSize < len(b.calls)
	case unavailable:
		return c.answeredEarly && c.upstreamStatus == ok
	case http.StatusBadRequest:
		return t.readsBody() && len(c.content) == 0
	case http.StatusRequestEntityTooLarge:
		return t.readsBody() && len(c.content) > maxBody
	}
	return false
}

func (b *bodyTrial) audit() {
	total, capped := b.warmed, true
	for _, c := range b.calls {
		t := b.tariffOf(c)
		b.tb.Logf("%v owes %d under %s", c, b.price(c), t.yaml())
		total += b.price(c)
		capped = capped && t.basis < byResponseHeader
		switch {
		case len(c.replies) > 0 && !b.mayAnswer(c, c.replies[0]):
			b.fail("%v had no reason to be answered", c)
		case t.readsBody() && c.forwarded && c.shown < len(c.content):
			b.fail("%v was admitted before its body was read", c)
		case c.answeredEarly && c.upstreamStatus == ok && len(c.replies) == 0:
			b.fail("%v was served without a verdict", c)
		// A request that paused before a policy made its body matter can get that body only by letting its headers go.
		case c.holdHeaders && c.passedHeaders && !c.forwarded && t.readsBody() == b.tariffs[0].readsBody():
			b.fail("%v had its headers passed on without a verdict", c)
		}
	}
	b.expectUsed(acme, total)
	if most := max(b.caps[0], b.caps[1]); capped && total > most {
		b.fail("%d units passed a cap of %d", total, most)
	}
	// The last unit and the whole gate can be had only if nothing is left reserved.
	b.update(&adminv1.UpdateAccountRequest{Id: acme, Overrides: map[string]string{"units": strconv.Itoa(total + 1)}})
	b.run(100 * time.Millisecond)
	b.expectReply(b.call(b.proxies[0], script{target: "/probe"}), ok)
}
