package sim

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const jobs = `limits:
  units: {quota: month, max: unlimited}
  jobs: {gauge: true, max: 3000}
routes:
  default: {charge: {units: 1}}
  POST /jobs: {charge: {jobs: {hold: body.ids, cost: size(body.ids)}}}
  POST /done: {charge: {units: 1}, release: {jobs: body.ids}}`

func idsFrom(first, count int) string {
	ids := make([]string, count)
	for i := range ids {
		ids[i] = fmt.Sprintf("00000000-0000-4000-8000-%012d", first+i)
	}
	return `{"ids":["` + strings.Join(ids, `","`) + `"]}`
}

func TestBulkReleasesAllArriveAndHoldUpNobody(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(deny, jobs), workers: 1})
	p, arrived := g.proxies[0], 0
	g.network.settled = func(m *message, _ *edgev1.SyncResponse) {
		for _, batch := range m.sync.Batches {
			for _, report := range batch.Reports {
				arrived += len(report.Holds)
			}
		}
	}
	// The client tries again when it is told to, until all 100 calls are served.
	for served := 0; served < 100; g.run(time.Second) {
		var bulk []*request
		for n := served; n < 100; n++ {
			bulk = append(bulk, g.begin(p, script{target: "POST /done", body: idsFrom(1000*n, 1000), wait: time.Second}))
		}
		g.run(time.Second)
		newcomer := g.call(p, script{key: g.addAccount(fmt.Sprint("other", served))})
		if g.expectReply(newcomer, ok); newcomer.endedAt-newcomer.arrivedAt > 10*mostLatency {
			t.Fatalf("another customer's first call took %v", newcomer.endedAt-newcomer.arrivedAt)
		}
		g.expect(g.finish(bulk[:4]), statuses{ok: 4})
		for _, r := range bulk[4:] {
			g.expectReply(r, unavailable, "retry-after", "1")
			g.expectBody(r, "too many changes")
		}
		served += 4
	}
	if g.expectUsed(acme, 100); arrived != 100_000 {
		t.Errorf("%d releases arrived", arrived)
	}
}

func TestTakesThatNeedSeveralBatchesKeepAGaugeExact(t *testing.T) {
	g := newRig(t, 2, setup{policy: policyOf(deny, jobs), workers: 1})
	first := g.begin(g.proxies[0], script{target: "POST /jobs", body: idsFrom(0, 1000), wait: time.Second})
	second := g.begin(g.proxies[0], script{target: "POST /jobs", body: idsFrom(1000, 1000), wait: time.Second})
	g.run(time.Second / 2)
	// The first of the four batches arrives, and the rest are slow.
	sent := 0
	g.network.weather = func(m *message) (f fate) {
		if m.from.proxy == g.proxies[0] && m.sync != nil {
			if sent++; sent > 1 {
				f.delayRequest = 1500 * time.Millisecond
			}
		}
		return f
	}
	g.expect(g.finish([]*request{first, second}), statuses{ok: 2})
	g.run(100 * time.Millisecond)
	g.expectReply(g.call(g.proxies[1], script{target: "POST /jobs", body: idsFrom(2000, 1001)}), limited)
	g.network.weather = nil
	g.run(5 * time.Second)
	g.expectReply(g.call(g.proxies[1], script{target: "POST /jobs", body: idsFrom(2000, 1000)}), ok)
	if g.run(reportLag); g.counter(acme, "jobs").Used != "3000" {
		t.Errorf("the gauge is at %s", g.counter(acme, "jobs").Used)
	}
}

func TestRoomForHoldsComesBackAfterAVMCrashes(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(deny, jobs), workers: 1})
	p, bulk := g.proxies[0], script{target: "POST /done", body: idsFrom(0, 1000), wait: time.Hour}
	for range 4 {
		g.begin(p, bulk)
	}
	bulk.wait = 0
	g.run(2 * time.Minute)
	g.expectReply(g.call(p, bulk), unavailable)
	p.threads[0].crash()
	p.startVM(0)
	g.run(strandedTimeout)
	g.expectReply(g.call(p, bulk), ok)
}

func TestARefusedBatchIsNoOutage(t *testing.T) {
	inBothModes(t, func(t *testing.T, outage string) {
		t.Helper()
		g := newRig(t, 1, setup{policy: quotaOf(outage, 1000), workers: 1})
		p, other := g.proxies[0], script{key: g.addAccount("other")}
		g.expectReply(g.call(p, script{}), ok)
		g.run(reportLag)
		g.expectReply(g.call(p, script{}), ok)
		g.expect(g.inTurn(2, other, p), statuses{ok: 2})
		g.network.refuses = func(request *edgev1.SyncRequest) bool {
			return slices.ContainsFunc(request.Batches, func(b *edgev1.Batch) bool { return b.Account == acme })
		}
		g.expect(g.finish(g.steadily(50, 10*time.Second, other, p)), statuses{ok: 500})
		g.expectReply(g.call(p, script{key: g.addAccount("newcomer")}), ok)
		g.expectUsed("other", 502)
		if refused := g.counts["refused_batches"]; refused < 2 || refused > 5 || g.counts["control_plane_failures"]+g.counts["admitted_in_outage"] > 0 {
			t.Errorf("the statistics are %v", g.counts)
		}
		if logged := strings.Join(p.log, "\n"); strings.Count(logged, `refuses the usage of account "acme"`) != 1 || len(p.log) != 1 {
			t.Errorf("the proxy logged:\n%s", logged)
		}

		g.network.refuses = nil
		g.run(abandonedBatch)
		g.expectUsed(acme, 2)
	})
}

func TestOneAccountsFloodLeavesRoomToParkOthers(t *testing.T) {
	g := newRig(t, 1, setup{policy: policyOf(deny, jobs), workers: 1})
	p, other, take := g.proxies[0], g.addAccount("other"), script{target: "POST /jobs", body: idsFrom(0, 1)}
	g.expect(g.finish([]*request{g.begin(p, script{}), g.begin(p, script{key: other})}), statuses{ok: 2})
	for i := range parkedPlaces {
		take.address = fmt.Sprintf("10.0.%d.%d", i/256, i%256)
		g.begin(p, take)
	}
	if g.running != parkedPlaces/2 {
		t.Errorf("%d of the flood are parked", g.running)
	}
	take.key = other
	g.expectReply(g.call(p, take), ok)
}

func TestCallersWithoutAKeyHaveAnAllowanceOfTheirOwn(t *testing.T) {
	g := newRig(t, 2, setup{policy: policyOf(deny, `alerts: [100]
limits:
  units: {quota: month, per: key, max: 100}
  seats: {gauge: true, per: key, max: 2}
routes:
  default: {charge: {units: 1}}
  /seat: {charge: {seats: 1}}`)})
	keyless := script{subject: acme}
	g.expect(g.inTurn(101, script{}, g.proxies...), statuses{ok: 100, limited: 1})
	g.run(reportLag)
	g.expectReply(g.call(g.proxies[0], keyless), ok, "x-ratelimit-remaining", "99")
	g.expectUsed(acme, 1)
	g.expect(g.inTurn(100, keyless, g.proxies...), statuses{ok: 99, limited: 1})
	g.expectUsed(acme, 100)

	statements, err := g.control.billing.ListStatements(t.Context(), &adminv1.ListStatementsRequest{Account: acme})
	g.must(err)
	for _, line := range statements.Drafts[0].Lines {
		if line.Used != "100" || line.Overage != "0" || len(statements.Drafts[0].Lines) != 2 {
			t.Errorf("the draft has %v", statements.Drafts[0].Lines)
		}
	}
	g.expect(g.inTurn(3, script{target: "/seat"}, g.proxies...), statuses{ok: 2, limited: 1})
	g.expect(g.inTurn(3, script{target: "/seat", subject: acme}, g.proxies...), statuses{ok: 2, limited: 1})
}

func TestSlotsOfALocalInFlightLimit(t *testing.T) {
	const policy = "limits: {sockets: {in_flight: true, scope: proxy, max: 2}}"
	t.Run("stay taken through a quiet hour", func(t *testing.T) {
		g := newRig(t, 1, setup{policy: policyOf(deny, policy), workers: 1})
		p := g.proxies[0]
		open := []*request{g.begin(p, script{tail: 65 * time.Minute}), g.begin(p, script{tail: 65 * time.Minute})}
		g.run(64*time.Minute + 30*time.Second)
		g.expectReply(g.call(p, script{}), limited)
		g.finish(open)
		g.expect(g.together(3, script{tail: time.Second}, p), statuses{ok: 2, limited: 1})
	})
	t.Run("come back within a minute of a crash, however busy the rest", func(t *testing.T) {
		g := newRig(t, 1, setup{policy: policyOf(deny, policy)})
		p := g.proxies[0]
		p.threads[0].send(script{target: "/", key: g.key, tail: time.Hour})
		g.run(time.Second)
		p.threads[0].crash()
		g.expect(g.together(2, script{tail: time.Second}, p), statuses{ok: 1, limited: 1})
		g.expect(g.finish(g.steadily(2, 59*time.Second, script{}, p)), statuses{http.StatusOK: 118})
		g.expect(g.together(3, script{tail: time.Second}, p), statuses{ok: 2, limited: 1})
	})
}

func TestARequestThatWaitsThroughALoweredCapDoesNotPassIt(t *testing.T) {
	policy := func(maximum int) string {
		return policyOf(allow, fmt.Sprintf(`limits: {units: {quota: month, max: %d}, knocks: {bucket: 1h, per: ip, max: 9}}
routes:
  GET /knock: {charge: {units: 1, knocks: 1}}
  POST /body: {charge: {units: size(body.ids)}}`, maximum))
	}
	for s, want := range map[script]int{{target: "GET /knock"}: limited, {target: "POST /body", body: idsFrom(0, 1)}: unavailable} {
		g := newRig(t, 2, setup{policy: policy(100), workers: 1})
		g.expect(g.inTurn(5, s, g.proxies[0]), statuses{ok: 5})
		g.expectUsed(acme, 5)
		g.network.weather = func(m *message) (f fate) {
			if len(m.sync.GetBatches()) > 0 {
				f.delayRequest = 200 * time.Millisecond
			}
			return f
		}
		waiting := g.begin(g.proxies[1], s)
		g.run(100 * time.Millisecond)
		g.control.publish(policy(5))
		g.expect(g.finish([]*request{waiting}), statuses{want: 1})
	}
}
