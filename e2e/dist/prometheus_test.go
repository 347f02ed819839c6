package dist

import (
	"net/http"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

// checkPrometheusNames shows, for a statistic that has counted, the naming on which the alert rules rely.
func checkPrometheusNames(t *testing.T, proxy *envoy.Process) {
	t.Helper()
	awaitStat(t, proxy, "wasmcustom.allot.admitted", isPositive)
	admin := &harness.Client{URL: "http://" + proxy.Admin, HTTP: http.DefaultClient}
	page := admin.Want(t, http.StatusOK, "GET /stats/prometheus?filter=wasmcustom", "").Body
	if !strings.Contains(page, "# TYPE allot_admitted counter\n") {
		t.Errorf("Envoy does not name the filter's statistics allot_NAME:\n%s", page)
	}
}
