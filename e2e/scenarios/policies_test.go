//nolint:thelper // These are whole tests, whose failures should name their own lines.
package scenarios

import (
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/e2e/internal/transcript"
)

// scenario is one that a transcript cannot tell, such as one with calls in parallel.
type scenario struct {
	name string
	run  func(*testing.T, *harness.System)
}

// policies each have a transcript at testdata/NAME.txt, and perhaps more scenarios.
// One proxy serves them all in turn, so no two may use the same account id.
var policies = []struct {
	name, file string
	more       []scenario
}{
	{"routing", harness.Path("examples/routing.yaml"), nil},
	{"maps", harness.Path("examples/maps.yaml"), nil},
	{"weather", harness.Path("examples/weather.yaml"), nil},
	{"jobs", harness.Path("examples/jobs.yaml"), []scenario{
		{"Clients that honour Retry-After get through", retryingClients},
		{"Retry-After is a date if the policy says so", retryAfterAsDate},
	}},
	{"search", harness.Path("examples/search.yaml"), nil},
	{"llm", harness.Path("examples/llm.yaml"), []scenario{
		{"A stream is passed on as it comes, and holds its reservation", streamInProgress},
		{"A stream that is cut short costs an estimate of what was sent", streamCutShort},
	}},
	{"changes", "testdata/changes.yaml", nil},
	{"features", featuresPolicy, featureScenarios},
}

// To run one: go test ./e2e/scenarios -run Policies/envoy/weather
func TestPolicies(t *testing.T) {
	t.Parallel()
	harness.OnEveryHost(t, func(t *testing.T, host harness.Host) {
		system := harness.Start(t, host, policies[0].file)
		for _, policy := range policies {
			// The control plane must outlive the subtest, or the proxy would see an outage.
			system.Plane.Replace(t, policy.file)
			t.Run(policy.name, func(t *testing.T) {
				transcript.Run(t, system, "testdata/"+policy.name+".txt")
				for _, scenario := range policy.more {
					t.Run(scenario.name, func(t *testing.T) { scenario.run(t, system) })
				}
			})
		}
	})
}
