package explain_test

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/explain"
	"github.com/allotproxy/allot/controlplane/internal/policy"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

var noon = time.Date(2027, time.January, 31, 12, 0, 0, 0, time.UTC)

const metered = `
version: 1
limits:
  units: {quota: never, max: 100}
  trial: {window: 90s, max: 1, shadow: true}
  logins: {bucket: 1h, per: ip, max: 60, burst: 5}
plans: {free: {}, metered: {units: {max: 0, cap: soft}}}
routes:
  /render:
    charge:
      trial: 2
      units: int(response.headers["x-cost"])
  /bulk: {charge: {logins: 1, units: 101}}
  /login: {access: public, charge: {logins: 1}}
`

// load takes the name of an example, or a policy itself.
func load(t *testing.T, name string) *edgev1.Policy {
	t.Helper()
	source := []byte(name)
	if !strings.Contains(name, "\n") {
		var err error
		if source, err = os.ReadFile("../../../examples/" + name + ".yaml"); err != nil {
			t.Fatal(err)
		}
	}
	loaded, err := policy.Load("policy.yaml", source)
	if err != nil {
		t.Fatal(err)
	}
	return loaded
}

func run(t *testing.T, name string, in explain.Input) explain.Explanation {
	t.Helper()
	in.Now = noon
	explanation, err := explain.Explain(load(t, name), in)
	if err != nil {
		t.Fatal(err)
	}
	return explanation
}

func post(target, body string) explain.Input {
	return explain.Input{Method: "post", Target: target, Body: []byte(body)}
}

func TestText(t *testing.T) {
	got := run(t, "routing", post("http://localhost:10000/v1/matrix?debug=1", `{"sources": [1, 2, 3], "targets": [4, 5]}`)).String()
	const want = `Route     POST /v1/matrix (authenticated)
Plan      free

Require   matrix_too_large
          size(body.sources) * size(body.targets) <= 2500 is true
          where size(body.sources) is 3
          where size(body.targets) is 2

Limit     units: 10000 per account every 30d from the anchor
  cost    size(body.sources) * size(body.targets) = 6
          where size(body.sources) is 3
          where size(body.targets) is 2
  charged 6, leaving 9994

Response  200 (forwarded)
          ratelimit-policy: "units";q=10000;w=2592000
          ratelimit: "units";r=9994;t=2592000
`
	if got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestJSON(t *testing.T) {
	got, err := json.Marshal(run(t, "maps", explain.Input{Target: "/v1/tiles/1/2/3", Plan: "paid"}))
	const want = `{"route":"GET /v1/tiles/**","access":"authenticated","plan":"paid","requirements":[],` +
		`"charges":[{"limit":"tiles","terms":"unlimited","max":"unlimited","remaining":"unlimited",` +
		`"admission":{"expression":"1","inputs":[],"value":"1"},"charged":"1"}],` +
		`"releases":[],"outcome":"forwarded","response":{"status":200,"headers":[]}}`
	if string(got) != want || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestExplain(t *testing.T) {
	chat := func(status int, response string) explain.Input {
		in := post("/v1/chat/completions", `{"max_tokens": 100}`)
		in.Status, in.ResponseBody = status, []byte(response)
		return in
	}
	rpc := func(ending string, headers ...[2]string) explain.Input {
		return explain.Input{Method: "POST", Target: "/flat", Headers: [][2]string{{"Content-Type", "application/grpc"}}, ResponseHeaders: headers, Ending: ending}
	}
	const usage = `{"usage": {"prompt_tokens": 10, "completion_tokens": 7}}`
	for _, test := range []struct {
		name, policy string
		in           explain.Input
		want         []string
	}{
		{"a shape cap", "routing", post("/v1/isochrone", `{"locations": [1, 2, 3], "contours": [1, 2]}`),
			[]string{"<= 4 is false", "400 (refused)", `{"error":"isochrone_too_large"`}},
		{"a missing field", "routing", post("/v1/matrix", `{"sources": [1]}`), []string{"<= 2500\n", "400 (refused)", "targets"}},
		{"a soft cap", "routing", explain.Input{Target: "/v1/geocode/autocomplete", Plan: "scale"},
			[]string{"then 0.4 EUR for each 1000", "charged 0.1, leaving 4999999.9"}},
		{"the default rule", "routing", explain.Input{Target: "/v2/new"}, []string{"Route     default", "charged 1, leaving 9999"}},
		{"a denied route", "maps", explain.Input{Target: "/admin"}, []string{"default (denied)", "404 (refused)"}},
		{"the usage endpoint", "maps", explain.Input{Target: "/v1/rate-limit/usage"},
			[]string{"200 (answered)", `"tiles":{"limit":2000,"current":0,"remaining":2000}`}},
		{"all or nothing", "weather", explain.Input{Target: "/v1/weather/route"},
			[]string{"charged 0, leaving 1000", "refuses: it is not in this plan", "402 (refused)", "x-ratelimit-remaining: 1000"}},
		{"a hold", "weather", explain.Input{Method: "POST", Target: "/v1/weather/watches", Plan: "pro", ResponseBody: []byte(`{"id": "w1"}`)},
			[]string{"10000 per account held at a time", "holds   w1", "charged 1, leaving 9999"}},
		{"a release", "weather", explain.Input{Method: "DELETE", Target: "/v1/weather/watches/w1"}, []string{`Release   active_watches: ["w1"]`}},
		{"a hold without a name", "jobs", post("/v1/client/jobs", ""), []string{"generated id", "x-ratelimit-reset: 1801396801"}},
		{"more than a whole limit", "jobs", post("/v1/client/jobs/batch", `{"jobs": [{}, {}]}`),
			[]string{"more than the whole limit", "429 (refused)", "Waiting will not help"}},
		{"an upload by its declared length", "jobs",
			explain.Input{Method: "POST", Target: "/v1/client/datasets/upload", Headers: [][2]string{{"Content-Length", "2000001"}}},
			[]string{"where request.bytes is 2000001", "200 per key every UTC month", "charged 3, leaving 197"}},
		{"an upload by its body", "jobs", post("/v1/client/datasets/upload", "x"), []string{"charged 1, leaving 199"}},
		{"a plain response", "llm", chat(200, usage), []string{"= 301", "= 31", "charged 31, leaving 99969", `"tokens";r=99699`}},
		{"a streamed response", "llm", chat(200, "data: {}\n\ndata: "+usage+"\n\ndata: [DONE]\n\n"), []string{"charged 31,"}},
		{"no usage in the response", "llm", chat(200, "{}"), []string{"the fallback is charged", "charged 4,"}},
		{"a failure upstream", "llm", chat(500, usage), []string{"refunded, since 500", "charged 0, leaving 100000", `"tokens";r=100000`}},
		{"a cost header", metered, explain.Input{Target: "/render", ResponseHeaders: [][2]string{{"X-Cost", "12"}}},
			[]string{"100 per account in all", `ratelimit: "units";r=88` + "\n", "x-cost is removed", "in any 1m30s", "would refuse, but is in shadow mode", "200 (forwarded)"}},
		{"a zone", strings.Replace(metered, "never", "day, timezone: Europe/Berlin", 1), explain.Input{Target: "/render"},
			[]string{"100 per account every day in Europe/Berlin", "t=39600"}},
		{"several months", strings.Replace(metered, "never", "3 months", 1), explain.Input{Target: "/render"}, []string{"every 3 months in UTC", "w=7776000"}},
		{"an attempt", metered, explain.Input{Target: "/bulk"}, []string{"charged 0, leaving 100", "charged 1, leaving 4", "429 (refused)"}},
		{"pay as you go", metered, explain.Input{Target: "/bulk", Plan: "metered"}, []string{"soft cap", "charged 101, leaving 0", "200 (forwarded)"}},
		{"a policy in shadow mode", metered + "  default: denied\nshadow: true", explain.Input{Target: "/other"}, []string{"200 (forwarded)", "would get 404"}},
		{"a header's charge", showingCharges, explain.Input{Method: "POST", Target: "/header", ResponseHeaders: [][2]string{{"x-cost", "7.5"}}},
			[]string{"x-charged: 7.5\n"}},
		{"a refund's charge", showingCharges, explain.Input{Method: "POST", Target: "/header", Status: 500}, []string{"x-charged: 0\n"}},
		{"a gRPC status", showingCharges, rpc("", [2]string{"grpc-status", "13"}), []string{"x-charged: 0\n", "charged 0,", "gRPC call did not succeed"}},
		{"a gRPC call that breaks off", showingCharges, rpc("upstream_failed"), []string{"charged 0,"}},
		{"a gRPC success", showingCharges, rpc(""), []string{"charged 1,"}},
		{"no response", showingCharges, explain.Input{Method: "POST", Target: "/flat", NoResponse: true},
			[]string{"refunded, since no response began", "charged 0,", "none (forwarded)"}},
		{"an absent field", "llm", chat(200, "data: {}\n\n"), []string{"where response.body.usage.prompt_tokens is missing", "has(response.body.error) is false"}},
		{"a field in something else", "llm", chat(200, `{"usage": 3}`), []string{"where response.body.usage.prompt_tokens is unreadable"}},
		{"table cells", declarations + `routes: {/a: {charge: {units: 'price[model].tier == "low" ? doubled + flat[model] : 0'}}}`, post("/a", `{"model": "mini-1"}`),
			[]string{`where price["mini-*"].tier is "low"`, `where price["mini-*"].input is 2`, `where flat["default"] is 9`}},
		{"a public route", metered, explain.Input{Target: "/login"}, []string{"60 per ip every 1h (token bucket), bursts of 5", `"logins";r=4;t=60`}},
	} {
		t.Run(test.name, func(t *testing.T) {
			got := run(t, test.policy, test.in).String()
			for _, want := range test.want {
				if !strings.Contains(got, want) {
					t.Errorf("no %q in\n%s", want, got)
				}
			}
		})
	}
}

func TestBadInput(t *testing.T) {
	for cause, in := range map[string]explain.Input{
		`did you mean "starter"?`:     {Target: "/", Plan: "startr"},
		"it has free, starter, scale": {Target: "/", Plan: "enterprise"},
		`"v1/route" is not a path`:    {Target: "v1/route"},
		"give the status 503":         {Target: "/", NoResponse: true, Ending: "upstream_failed"},
		"without a response has no":   {Target: "/", NoResponse: true, Status: 500},
		"42 is not an HTTP status":    {Target: "/", Status: 42},
	} {
		if _, err := explain.Explain(load(t, "routing"), in); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
