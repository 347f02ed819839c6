package cli

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
)

const modelsPolicy = `
version: 1
limits: {units: {quota: month}}
plans: {open: {units: unlimited}}
routes:
  default: {dimensions: {model: query.model, start: query.start}, charge: {units: 1}}
`

func TestHistoryByDimension(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		s, p := newShell(t), planetest.Start(t, modelsPolicy, server.Options{Database: fresh(t)})
		site := httptest.NewServer(p.Handler())
		t.Cleanup(site.Close)
		s.env[serverVariable], s.env[adminTokenVariable] = site.URL, planetest.AdminToken
		p.Create("acme", "open")
		const odd = `,"dimensions":{}`
		for used, values := range map[string]map[string]string{"1": nil, "2": {"model": "=cmd()"}, "4": {"model": "=cmd()", "start": "cold"}, "8": {"model": odd}} {
			p.Report(p.Admit(planetest.Use{Account: "acme", Amount: used, Dimensions: values}))
		}

		planetest.Same(t, "by route", s.ok("history", "acme"), `LIMIT  ROUTE    USED  REQUESTS
units  default  15    4
`)
		planetest.Same(t, "by model", s.ok("history", "acme", "--by", "model,model"), `LIMIT  MODEL             USED  REQUESTS
units  -                 1     1
units  ,"dimensions":{}  8     1
units  =cmd()            6     2
`)
		planetest.Same(t, "by a name that a built-in column has", s.ok("history", "acme", "--by", "start,route"), `LIMIT  ROUTE    START  USED  REQUESTS
units  default  -      11    3
units  default  cold   4     1
`)
		asJSON := func(by string) string {
			return strings.Join(strings.Fields(s.ok("history", "acme", "--json", "--by", by)), "")
		}
		planetest.Same(t, "JSON by route", asJSON("route"),
			`{"rows":[{"limit":"units","start":null,"keyId":"","route":"default","used":"15","requests":"4","shadowRefusals":"0"}]}`)
		s.has(asJSON("model,day"), `"start":"2027-01-10T00:00:00Z"`, `"dimensions":{"model":""}`, `"dimensions":{"model":",\"dimensions\":{}"}`)
		s.has(s.fails("history", "acme", "--by", "modle"), `"modle", only by key, route, hour, day, model or start`)
	})
}

func TestHistorySaysWhyARateLimitHasNone(t *testing.T) {
	const policy = "version: 1\nlimits: {units: {quota: month}, pace: {bucket: 1m}}\nplans: {open: {units: 5, pace: 5}}\n"
	s, p := newShell(t), planetest.Start(t, policy, server.Options{})
	site := httptest.NewServer(p.Handler())
	t.Cleanup(site.Close)
	s.env[serverVariable], s.env[adminTokenVariable] = site.URL, planetest.AdminToken
	p.Create("acme", "open")
	for limit, want := range map[string]string{
		"pace":  "History is kept only for quotas, and pace is not one. To see where it stands now, run: allot usage acme\n",
		"units": "",
	} {
		status, _, note := s.run("history", "acme", "--limit", limit)
		planetest.Same(t, "the status for "+limit, status, 0)
		planetest.Same(t, "the note for "+limit, note, want)
	}
}
