package ledger

import (
	"fmt"
	"sync"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func aWatchStartsAtTheHeadAndNoticesGaps(w *world) {
	acme := w.create("acme", "free")
	p := &testProxy{w: w, id: &edgev1.Proxy{Id: "p"}}
	first := p.news()
	same(w, "first: policy, changes, missed", fmt.Sprint(first.Policy != nil, len(first.Changes), first.Missed), "true 0 false")
	same(w, "policy again", len(p.news().Policy), 0)
	w.usePolicy(testPolicy + "shadow: true\n")
	var pushed edgev1.Policy
	w.ok(pushed.UnmarshalVT(p.news().Policy))
	same(w, "a new policy", pushed.Limits[0].Shadow, true)

	w.update(acme, AccountEdit{Plan: "pro"})
	w.pass(61 * time.Minute)
	w.update(acme, AccountEdit{Plan: "free"})
	w.run(time.Second)
	same(w, "missed what was pruned", p.news().Missed, true)
	same(w, "missed again", p.news().Missed, false)
	p.watched.Cursor += 5
	same(w, "missed from beyond the head", p.news().Missed, true)
}

func racingChangesAllArriveInOrder(w *world) {
	const accounts, changes = 4, 8
	p := w.proxy("p")
	var racing sync.WaitGroup
	for i := range accounts {
		account := w.create(fmt.Sprint("account", i), "free")
		racing.Go(func() {
			for j := range changes {
				w.update(account, AccountEdit{Name: new(fmt.Sprint(j))})
			}
		})
	}
	defer racing.Wait()
	arrived := map[string]int64{}
	for total := 0; total < accounts*changes; {
		grown, news := w.feed.Grown(), p.news()
		if news.Missed {
			w.t.Fatal("the feed has a gap")
		}
		for _, change := range news.Changes {
			if account := change.Account; account != nil {
				arrived[account.Id]++
				total++
				same(w, "version", account.Version, arrived[account.Id]+1)
			}
		}
		if len(news.Changes) == 0 {
			<-grown
		}
	}
}

func aSilentProxyLosesItsLeases(w *world) {
	acme, dead, alive := w.create("acme", "keyed"), w.proxy("dead"), w.proxy("alive")
	key, epoch := w.addKey(acme, KeyEdit{}), dead.watched.Epoch
	dead.holds(key, ask{limit: "units", need: 60}, 60)
	alive.holds(key, ask{limit: "units", need: 10}, 10)
	unsent := dead.batch(key, ask{limit: "units", used: 25, keep: 35})

	// Neither a restart nor a freeze of the control plane is the proxy's silence.
	w.pass(time.Minute)
	w.restart()
	w.run(25 * time.Second)
	w.pass(time.Minute)
	w.run(25 * time.Second)
	w.expect(key, "units", 0, 70)

	alive.news()
	w.run(10 * time.Second)
	w.expect(key, "units", 0, 10)
	same(w, "live proxies", w.LiveProxies(), 1)
	same(w, "the account's total lent", w.number("SELECT lent FROM counters WHERE key_id = 0"), 10*one)
	same(w, "the living's epoch", alive.news().Epoch, epoch)
	alive.holds(key, ask{limit: "units", need: 70}, 70)

	news := dead.news()
	same(w, "new epoch, with the policy", news.Epoch != epoch && news.Policy != nil, true)
	same(w, "held on its return", dead.send(unsent).Leases[0].Held, 5*one)
	w.expect(key, "units", 25, 75)
}

func underDenyOnlyAnAdminReleases(w *world) {
	ctx := w.t.Context()
	w.usePolicy(testPolicy + "on_outage: deny\n")
	acme, p := w.create("acme", "free"), w.proxy("p")
	batch := p.batch(acme, ask{limit: "units", used: 1, need: 60})
	p.send(batch)
	w.pass(8 * 24 * time.Hour)
	w.run(time.Minute)
	w.expect(acme, "units", 1, 60)
	listed := must(w.Proxies(ctx))[0]
	same(w, "listed", fmt.Sprint(listed.Name, listed.Connected, listed.Leases), "envoy-pfalse 1")
	same(w, "leases", must(w.Leases(ctx, "p")), []Lease{{Account: "acme", Limit: "units", Held: 60_000_000}})

	same(w, "released", must(w.ReleaseProxy(ctx, "test", "p")), 1)
	same(w, "still listed", must(w.Proxies(ctx)), nil)
	same(w, "held on a repeat", p.send(batch).Leases[0].Held, 0)
	w.expect(acme, "units", 1, 0)
	w.refused(failure(w.ReleaseProxy(ctx, "test", "q")), NotFound, `"q"`)
}

func aDrainReachesOneProxy(w *world) {
	a, b := w.proxy("a"), w.proxy("b")
	for _, drain := range []bool{true, false} {
		grown := w.feed.Grown()
		w.ok(w.DrainProxy(w.t.Context(), "test", "a", drain))
		<-grown
		same(w, "drains", [2]bool{a.news().Drain, b.news().Drain}, [2]bool{drain, false})
	}
}

func pruningLeasesReopensNoDoubleCount(w *world) {
	acme, p := w.create("acme", "free"), w.proxy("p")
	p.report(acme, ask{limit: "units", used: 1, need: 5})
	unacknowledged := p.batch(acme, ask{limit: "trial", used: 2})
	p.send(unacknowledged)
	unsent := p.batch(acme, ask{limit: "trial", used: 1})
	w.run(time.Minute)
	rowsAfter := func(days time.Duration) int64 {
		w.pass(days * 24 * time.Hour)
		w.run(time.Minute)
		return w.number("SELECT count(*) FROM leases")
	}
	same(w, "rows after two days", rowsAfter(2), 1)
	same(w, "rows after a week more", rowsAfter(7), 0)
	p.send(unacknowledged)
	w.expect(acme, "trial", 2, 0)
	p.send(unsent)
	w.expect(acme, "trial", 3, 0)
	w.expect(acme, "units", 1, 0)
}
