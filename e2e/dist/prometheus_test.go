package dist

import (
	"net/http"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
)

var metricName = regexp.MustCompile(`\b(allot|envoy)_\w+`)

// A rule that names a metric wrongly is valid, and never fires.
func TestAlertRulesNameDocumentedMetrics(t *testing.T) {
	var file struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	harness.Must(t, yaml.Unmarshal(read(t, harness.Path("examples/prometheus/alerts.yaml")), &file))
	pages, err := filepath.Glob(harness.Path("docs/*.md"))
	harness.Must(t, err)
	documented := map[string]bool{}
	for _, page := range pages {
		for _, name := range metricName.FindAllString(string(read(t, page)), -1) {
			documented[name] = true
		}
	}
	named := 0
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			for _, name := range metricName.FindAllString(rule.Expr, -1) {
				if named++; !documented[name] {
					t.Errorf("%s names %s, which is not in docs/*.md", rule.Alert, name)
				}
			}
		}
	}
	if named == 0 {
		t.Error("no rule names a metric")
	}
}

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
