package sim

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func anchoredRig(t *testing.T, maximum int) *rig {
	t.Helper()
	return newRig(t, 1, setup{policy: fmt.Sprintf(`version: 1
identity: {api_key: {bearer: true}}
responses: {headers: {fields: {X-Start: "{start|unix}", X-Reset: "{reset|unix}", X-Window: "{window}"}}}
plans: {basic: {}}
limits: {units: {quota: 1h, from: anchor, max: %d}}`, maximum)})
}

func (g *rig) moveAnchor(by time.Duration) {
	g.update(&adminv1.UpdateAccountRequest{Id: acme, Anchor: timestamppb.New(g.start.Add(by))})
	g.run(atOnce)
}

func TestAMovedPeriodIsShownAsTheControlPlaneHasIt(t *testing.T) {
	// The last puts the new anchor ahead of now, so the proxy names a period that is about to end.
	for _, shift := range []time.Duration{-5 * time.Second, 5 * time.Second, time.Minute} {
		t.Run(shift.String(), func(t *testing.T) {
			g := anchoredRig(t, 3)
			g.expect(g.inTurn(3, script{}, g.proxies...), statuses{ok: 3})
			g.run(10*time.Second + time.Second/2 - g.now)
			g.moveAnchor(shift)
			seconds := int((time.Hour + shift).Seconds())
			g.expectReply(g.call(g.proxies[0], script{}), limited,
				"x-start", fmt.Sprint(g.start.Unix()), "x-reset", fmt.Sprint(g.start.Unix()+int64(seconds)),
				"x-window", strconv.Itoa(seconds), "retry-after", strconv.Itoa(seconds-11))
			g.run(time.Minute)
			g.expectReply(g.call(g.proxies[0], script{}), limited, "x-window", strconv.Itoa(seconds))
		})
	}
}

func TestAnEarlierAnchorMakesOnlyTheFirstRequestWait(t *testing.T) {
	g := anchoredRig(t, 1_000_000)
	g.steadily(10, 2*time.Second, script{}, g.proxies...)
	g.moveAnchor(-5 * time.Second)
	requests := g.steadily(10, 5*time.Second, script{}, g.proxies...)
	g.expect(g.finish(requests), statuses{ok: 50})
	for _, r := range requests[1:] {
		if r.parked {
			t.Fatalf("%v waited for the control plane", r)
		}
	}
}
