package doctor

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/replica"
	"github.com/allotproxy/allot/internal/admission"
)

// proxyTrouble is a state that a proxy should not stay in.
type proxyTrouble struct {
	state, status   string
	has             func(ledger.Proxy) bool
	summary, advice string
}

var proxyTroubles = []proxyTrouble{
	{
		"silent", Problem, func(p ledger.Proxy) bool { return !p.Connected && p.Leases > 0 },
		"Silent, and holding leases that no other proxy can use",
		"If it is dead, run `allot proxy release` with its id. What it served and never reported can then be spent again. " +
			"An Envoy gets a new id when it restarts or its vm_id changes, so a connected proxy may have the same name.",
	},
	{
		"stuck", Problem, func(p ledger.Proxy) bool { return p.Stuck },
		"Calling, but without the policy in force",
		"Its Envoy's log says why. Make sure that nothing between it and the control plane cuts off a call of 10 s, or a large answer.",
	},
	{
		"too_old", Problem, func(p ledger.Proxy) bool { return p.Connected && p.TooOld },
		"Too old for the policy in force, and running an earlier one",
		"Upgrade its filter.",
	},
	{
		"outdated", Warning, func(p ledger.Proxy) bool { return p.Connected && !p.TooOld && p.NewestFormat < admission.NewestFormat },
		"Running a filter that is older than the control plane",
		"Upgrade its filter before the policy uses a new feature.",
	},
	{
		"draining", Warning, func(p ledger.Proxy) bool { return p.Connected && p.Draining },
		"Draining, so that every request waits for the control plane",
		"Stop it, or run `allot proxy drain --cancel` with its id.",
	},
}

func (d *Deployment) proxiesThat(has func(ledger.Proxy) bool) (names []string) {
	for _, p := range d.Proxies {
		if has(p) {
			names = append(names, fmt.Sprintf("%s (%s)", cmp.Or(p.Name, "unnamed"), p.ID))
		}
	}
	return names
}

// TroubledProxies counts the proxies in each state that the check finds.
func (d *Deployment) TroubledProxies() map[string]int {
	counts := map[string]int{}
	for _, trouble := range proxyTroubles {
		counts[trouble.state] = len(d.proxiesThat(trouble.has))
	}
	return counts
}

func checkProxies(d *Deployment, r *report) string {
	for _, trouble := range proxyTroubles {
		if names := d.proxiesThat(trouble.has); len(names) > 0 {
			r.add(trouble.status, trouble.summary+": "+someOf(names)+".", trouble.advice)
		}
	}
	connected := d.proxiesThat(func(p ledger.Proxy) bool { return p.Connected })
	if slices.ContainsFunc(d.live(), func(one replica.Replica) bool { return one.WrongToken }) {
		// Anybody can send a wrong token, so it is a problem only if no proxy has the right one.
		status := Warning
		if len(connected) == 0 {
			status = Problem
		}
		r.add(status, "Something has called as a proxy, with the wrong token, in the last minute.",
			"Give every Envoy the control plane's ALLOT_EDGE_TOKEN. One that has another answers 503.")
	}
	if len(connected) == 0 {
		r.add(Warning, "No proxy is connected, so nothing is being metered.",
			"Check that Envoy has loaded the filter, and that the filter's cluster leads to this control plane.")
	}
	return counted(len(connected), "proxy is", "proxies are") + " connected and up to date."
}
