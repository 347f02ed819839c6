package cli

import "testing"

func TestExplainLabelsABodyAsCurlDoes(t *testing.T) {
	s := newShell(t)
	policy := s.write("policy.yaml", `
version: 1
limits: {units: {quota: month, max: 100, charge_on: success}}
plans: {free: {}}
routes: {/a: {charge: {units: body.n}}}
`)
	explain := func(args ...string) string {
		return s.ok(append([]string{"explain", "--policy", policy, "/a"}, args...)...)
	}
	s.has(explain("-d", "n=7"), "charged 7,")
	s.has(explain("-d", `{"n": 8}`), "charged 8,")
	s.has(explain("-d", "n=7", "-H", "Content-Type: application/json"), "400 (refused)")
	s.has(explain("-d", "n=7", "--no-response"), "charged 0,", "none (forwarded)")
}
