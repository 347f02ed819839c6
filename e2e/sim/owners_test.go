package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// valueWays is how many of a bucket's records one account's values can have.
const valueWays = ways / 2

func perUserOf(maximum, values int) string {
	return policyOf(deny, fmt.Sprintf(`limits:
  units: {quota: month, max: unlimited}
  per_user: {quota: month, by: query.user, max: %d, max_values: %d}`, maximum, values))
}

func as(user any) script { return script{target: fmt.Sprint("/?user=", user)} }

func (g *rig) values(limit string) *adminv1.ListValuesResponse {
	listed, err := g.control.admin.ListValues(g.tb.Context(), &adminv1.ListValuesRequest{Account: acme, Limit: limit})
	g.must(err)
	return listed
}

func (g *rig) value(limit, value string) *adminv1.Counter {
	listed := g.values(limit).Values
	return listed[slices.IndexFunc(listed, func(v *adminv1.ValueCounter) bool { return v.Value == value })].Counter
}

func (g *rig) global() *adminv1.Counter {
	usage, err := g.control.admin.GetGlobalUsage(g.tb.Context(), &adminv1.GetGlobalUsageRequest{})
	g.must(err)
	return usage.Limits[0]
}

func TestAnotherAccountsChangeDoesNotVoidAGlobalLease(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(deny, `limits:
  budget: {quota: month, per: global, max: 1000000}
  everyone: {bucket: 1s, per: global, max: 100000}
  units: {quota: month, max: 1000000}`)})
	p, other := g.proxies[0], script{key: g.addAccount("other")}
	g.expect(g.inTurn(2, script{}, p), statuses{ok: 2})
	for i := range 5 {
		g.update(&adminv1.UpdateAccountRequest{Id: "other", Overrides: map[string]string{"units": fmt.Sprint(1000 + i)}})
		requests := g.steadily(100, atOnce, script{}, p)
		// It brings its account's new version to the entry that the two share.
		changed := g.begin(p, other)
		for _, r := range append(requests, g.steadily(1000, 20*time.Millisecond, script{}, p)...) {
			if r.parked || !r.served {
				t.Fatalf("%v waited, or got %d", r, r.gotStatus)
			}
		}
		if g.expect(g.finish([]*request{changed}), statuses{ok: 1}); !changed.parked {
			t.Fatal("the change did not void even its own account's lease")
		}
	}
}

func TestARequestOnFiveOwnersIsAllOrNothingUnderLostRaces(t *testing.T) {
	const room = 100
	names := []string{"units", "per_key", "per_user", "per_model", "budget"}
	for tight, name := range names {
		t.Run(name, func(t *testing.T) {
			maximums := []any{1000, 1000, 1000, 1000, 1000}
			maximums[tight] = room
			// With one bucket, every write races with every other.
			g := newRig(t, 1, setup{workers: 3, buckets: []uint32{1, 64}[tight%2], stallChance: 0.5, policy: policyOf(deny, fmt.Sprintf(`limits:
  units: {quota: month, max: %d}
  per_key: {quota: month, per: key, max: %d}
  per_user: {quota: month, by: query.user, max: %d}
  per_model: {quota: month, by: query.model, max: %d}
  budget: {quota: month, per: global, max: %d}`, maximums...))})
			var requests []*request
			for i := range 2 * room {
				g.after(time.Duration(i)*300*time.Microsecond, func() {
					requests = append(requests, g.begin(g.proxies[0], script{target: "/?user=ann&model=large"}))
				})
			}
			g.run(time.Second)
			g.expect(g.finish(requests), statuses{ok: room, limited: room})
			g.run(backOff + reportLag)
			usage, err := g.control.admin.GetUsage(t.Context(), &adminv1.GetUsageRequest{Account: acme})
			g.must(err)
			ofKey := usage.Limits[slices.IndexFunc(usage.Limits, func(c *adminv1.Counter) bool { return c.KeyId != "" })]
			for i, c := range []*adminv1.Counter{
				g.counter(acme, "units"), ofKey, g.value("per_user", "ann"), g.value("per_model", "large"), g.global(),
			} {
				if g.amount(c.Used) != whole(room) {
					t.Errorf("%s is at %s after %d were served", names[i], c.Used, room)
				}
			}
			if g.counts["lost races"] < 25 {
				t.Errorf("only %d races were lost", g.counts["lost races"])
			}
		})
	}
}

func TestInventedValuesLeaveSharedDataLevelAndOthersServed(t *testing.T) {
	const most, rounds, inRound = 20, 6, 40
	g := newRig(t, 1, setup{policy: perUserOf(100, most), buckets: 1})
	p, counted := g.proxies[0], statuses{}
	g.expectReply(g.call(p, as("ann")), ok)
	other := script{key: g.addAccount("other"), target: "/?user=ann"}
	var sizes []int
	for round := range rounds {
		var flood []*request
		for i := range inRound {
			flood = append(flood, g.begin(p, as(1000+round*inRound+i)))
		}
		g.expect(g.finish([]*request{g.begin(p, as("ann")), g.begin(p, other)}), statuses{ok: 2})
		for status, count := range g.finish(flood) {
			counted[status] += count
		}
		g.run(reportLag)
		sizes = append(sizes, p.sharedBytes())
	}
	g.expect(counted, statuses{ok: most - 1, limited: rounds*inRound - most + 1})
	// Which values are left differs, and with it a few bytes of their records.
	if slices.Max(sizes) > sizes[0]+200 {
		t.Errorf("shared data grew: %v bytes", sizes)
	}
	if listed := g.values("per_user"); listed.Count != most || len(listed.Values) != most {
		t.Errorf("the ledger counts %d values and lists %d, want %d", listed.Count, len(listed.Values), most)
	}
	g.expectUsed(acme, most+rounds)
	g.expectUsed("other", rounds)
}

func TestAnEvictedValueCountsOnFromWhereItWas(t *testing.T) {
	for name, limit := range map[string]string{"quota": "quota: month", "window": "window: 1h", "bucket": "bucket: 24h"} {
		t.Run(name, func(t *testing.T) {
			g := newRig(t, 1, setup{policy: policyOf(deny, "limits: {per_user: {"+limit+", by: query.user, max: 100}}"), buckets: 1})
			p := g.proxies[0]
			g.expect(g.inTurn(3, as("ann"), p), statuses{ok: 3})
			for user := range 2 * valueWays {
				g.expectReply(g.call(p, as(user)), ok)
			}
			back := g.call(p, as("ann"))
			if g.expectReply(back, ok, "x-ratelimit-remaining", "96"); !back.parked {
				t.Fatal("the value was never evicted")
			}
			g.expect(g.inTurn(100, as("ann"), p), statuses{ok: 96, limited: 4})
		})
	}
}

func TestAnIdleValueReturnsItsLease(t *testing.T) {
	g := newRig(t, 1, setup{policy: perUserOf(1000, 10)})
	p := g.proxies[0]
	g.expectReply(g.call(p, as("ann")), ok)
	// The account stays busy, with another value.
	keepBusy := func(length time.Duration) {
		for end := g.now + length; g.now < end; g.run(5 * time.Second) {
			g.expectReply(g.call(p, as("bob")), ok)
		}
	}
	if keepBusy(time.Minute); g.amount(g.value("per_user", "ann").Lent) == 0 {
		t.Fatal("the value had no lease after a minute")
	}
	keepBusy(idleTimeout - time.Minute + reportLag)
	if ann, bob := g.value("per_user", "ann"), g.value("per_user", "bob"); ann.Lent != "0" || ann.Used != "1" || bob.Lent == "0" {
		t.Errorf("the idle value has used %s and is lent %s, and the busy one is lent %s", ann.Used, ann.Lent, bob.Lent)
	}
}

// Such requests have no attempt yet, and must not be taken for those of unknown callers.
func TestRequestsThatWaitForAValuesPlaceAreParkedAsTheirAccount(t *testing.T) {
	g := newRig(t, 1, setup{policy: perUserOf(100, 100), buckets: 1, workers: 1})
	p, newcomer := g.proxies[0], script{key: g.addAccount("other"), address: "198.51.100.7"}
	for user := range valueWays {
		g.expectReply(g.call(p, as(user)), ok)
	}
	for i := range parkedPlaces + 1 {
		g.begin(p, script{target: as("new").target, address: fmt.Sprintf("10.0.%d.%d", i/256, i%256)})
	}
	if g.running != parkedPlaces/2 {
		t.Errorf("%d requests are parked, want %d", g.running, parkedPlaces/2)
	}
	g.expectReply(g.call(p, newcomer), ok)
}

// A receipt frees one place, so it must not set every waiting request going.
func TestValuesThatCrowdOneBucketCostLittleWork(t *testing.T) {
	const sent = 1000
	g := newRig(t, 1, setup{policy: perUserOf(100, sent), buckets: 1, workers: 1})
	var flood []*request
	for user := range sent {
		flood = append(flood, g.begin(g.proxies[0], as(user)))
	}
	if got := g.finish(flood); got[ok] < sent/2 || g.loads/sent > 400 {
		t.Errorf("the requests got %v, and each made %d loads from shared data", got, g.loads/sent)
	}
}

func TestAValuesUseInAnOutageCountsThoughTheAnchorHasMoved(t *testing.T) {
	g := newRig(t, 1, setup{workers: 1, policy: policyOf(allow, "limits: {per_user: {quota: 30d, from: anchor, by: query.user, max: 10}}")})
	p := g.proxies[0]
	g.expectReply(g.call(p, as("bob")), ok)
	p.cut = refusing
	g.expect(g.inTurn(3, as("ann"), p), statuses{ok: 3})
	g.update(&adminv1.UpdateAccountRequest{Id: acme, Anchor: timestamppb.New(g.wall(-time.Hour))})
	p.cut = connected
	g.run(2 * backOff)
	g.expect(g.inTurn(10, as("ann"), p), statuses{ok: 7, limited: 3})
}

// Each new entry is the only one that the other could evict.
func TestARequestsValuesDoNotEvictEachOther(t *testing.T) {
	inBothModes(t, func(t *testing.T, outage string) {
		t.Helper()
		g := newRig(t, 1, setup{buckets: 1, workers: 1, policy: policyOf(outage, `limits:
  per_user: {quota: month, by: query.user, max: 100}
  per_model: {quota: month, by: query.model, max: 100}`)})
		p := g.proxies[0]
		// These fill all but one of the account's places.
		for user := range valueWays - 2 {
			g.expectReply(g.call(p, as(user)), ok)
		}
		p.cut = refusing
		g.run(5 * time.Second)
		g.expectReply(g.call(p, script{target: "/?user=ann&model=large"}), unavailable)
		p.cut = connected
		g.run(2 * backOff)
		g.expectReply(g.call(p, script{target: "/?user=ann&model=large"}), ok)
	})
}

func TestAStrangerIsChargedToItsAddressAndTheWholeAPI(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(deny, `limits:
  budget: {quota: month, per: global, max: 6}
  strangers: {window: 1h, per: ip, max: 2}
  units: {quota: month, max: 100}
routes:
  GET /: {access: optional, charge: {budget: 1, strangers: 1, units: 1}}`)})
	p, key := g.proxies[0], g.key
	g.key = ""
	g.expect(g.inTurn(3, script{}, p), statuses{ok: 2, limited: 1})
	g.expect(g.inTurn(1, script{key: "unknown"}, p), statuses{401: 1})
	g.expect(g.inTurn(5, script{key: key}, p), statuses{ok: 4, limited: 1})
	g.expect(g.inTurn(1, script{address: "198.51.100.7"}, p), statuses{limited: 1})
	if g.expectUsed(acme, 4); g.global().Used != "6" {
		t.Errorf("the whole API has used %s, want 6", g.global().Used)
	}
}
