package sim

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// sickReplica shares each worker's calls among replicas by round robin, as a cluster without health checks does.
func (g *rig) sickReplica(replicas int, sickness fate) {
	turns := map[*thread]int{}
	g.network.weather = func(m *message) fate {
		if turns[m.from]++; turns[m.from]%replicas == 1 {
			return sickness
		}
		return fate{}
	}
}

func withEachSickness(t *testing.T, test func(*rig)) {
	t.Helper()
	for name, sickness := range map[string]fate{
		"frozen":   {loseRequest: true},
		"slow":     {delayAnswer: 5 * time.Second},
		"late":     {delayRequest: 5 * time.Second},
		"refusing": {loseRequest: true, noticed: true},
	} {
		for replicas := 2; replicas <= 3; replicas++ {
			t.Run(fmt.Sprintf("one of %d is %s", replicas, name), func(t *testing.T) {
				g := newRig(t, 2, setup{policy: quotaOf(deny, 300)})
				g.sickReplica(replicas, sickness)
				test(g)
			})
		}
	}
}

func TestASickReplicaCostsNoRequest(t *testing.T) {
	withEachSickness(t, func(g *rig) {
		for i := range 20 {
			g.expect(g.inTurn(2, script{key: g.addAccount(fmt.Sprint("new", i))}, g.proxies...), statuses{ok: 2})
		}
		g.expect(g.inTurn(280, script{}, g.proxies...), statuses{ok: 280})
		g.expectUsed(acme, 280)
	})
}

func TestANewProxyGetsItsPolicyInSpiteOfASickReplica(t *testing.T) {
	withEachSickness(t, func(g *rig) {
		g.addProxy(0, 0)
		g.expectReply(g.call(g.proxies[2], script{}), ok)
	})
}

func TestAChangePassesALongPollThatIsStuckOnASickReplica(t *testing.T) {
	withEachSickness(t, func(g *rig) {
		for round := range 6 {
			g.steadily(2, time.Second, script{}, g.proxies...)
			var err error
			status := http.StatusForbidden
			if round%2 == 0 {
				_, err = g.control.admin.SuspendAccount(t.Context(), &adminv1.SuspendAccountRequest{Id: acme})
			} else {
				status = ok
				_, err = g.control.admin.ResumeAccount(t.Context(), &adminv1.ResumeAccountRequest{Id: acme})
			}
			g.must(err)
			// Another account's reports are all that can tell the proxies of it.
			g.steadily(20, time.Second+atOnce, script{key: g.addAccount(fmt.Sprint("busy", round))}, g.proxies...)
			g.expect(g.inTurn(2, script{}, g.proxies...), statuses{status: 2})
		}
	})
}

func TestAControlPlaneThatIsSlowAsAWholeGetsFewCopies(t *testing.T) {
	g, syncs := newRig(t, 1, setup{policy: quotaOf(deny, 300)}), 0
	g.network.weather = func(m *message) fate {
		if m.sync != nil && len(m.sync.Lookups) > 0 {
			syncs++
		}
		return fate{delayAnswer: 600 * time.Millisecond}
	}
	strangers := func(from, count int) {
		for i := range count {
			r := g.proxies[0].threads[0].send(script{target: "/", key: fmt.Sprint("unknown", from+i)})
			g.expect(g.finish([]*request{r}), statuses{http.StatusUnauthorized: 1})
		}
	}
	strangers(0, 10)
	syncs = 0
	if strangers(10, 20); syncs != 20 {
		t.Errorf("20 lookups took %d calls", syncs)
	}
}
