package scenarios

import (
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/e2e/internal/transcript"
)

// The transcript needs certain dates, so it has a control plane and a clock of its own.
func TestTimeZones(t *testing.T) {
	t.Parallel()
	transcript.Run(t, harness.Start(t, harness.Envoy, "testdata/zones.yaml"), "testdata/zones.txt")
}
