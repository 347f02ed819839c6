package explain_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/explain"
)

const declarations = `
version: 1
limits: {units: {quota: never, max: 1_000_000}}
plans: {free: {}, pro: {}}
tables:
  price: {mini: {input: 1, tier: low, on: true}, mini-*: {input: 2, tier: low, on: false}, mini-2*: {input: 0.0000005, tier: high, on: true}}
  flat: {a: 5, default: 9}
  cheap: [mini, nano-*]
variables:
  model: body.model
  doubled: 2 * price[model].input
`

// outcome gives what a route's only charge comes to, or the refusal's message.
func outcome(t *testing.T, charge string, in explain.Input) string {
	t.Helper()
	in.Method, in.Target = "POST", "/"+in.Target
	got, err := explain.Explain(load(t, declarations+"routes:\n  /**:\n    charge:\n      units: "+charge+"\n"), in)
	switch {
	case err != nil:
		t.Fatal(err)
	case got.Outcome == explain.Refused:
		_, message, _ := strings.Cut(got.Response.Body, `"detail":"`)
		return strings.TrimSuffix(message, `"}`)
	}
	return got.Charges[0].Charged
}

func TestCostsOfARequest(t *testing.T) {
	for _, test := range [][3]string{
		{"doubled", `{"model": "mini"}`, "2"},
		{"doubled", `{"model": "mini-1"}`, "4"},
		{"doubled", `{"model": "mini-2026"}`, "0.000001"},
		{"doubled", `{"model": "min"}`, "body.model is not one of the known values"},
		{"doubled", `{"model": "MINI-2"}`, "body.model differs in letter case or spaces from a known value"},
		{"default(doubled, 7)", `{}`, "7"},
		{"default(doubled, 7)", `{"model": "other"}`, "body.model is not one of the known values"},
		{`price[model].on && price[model].tier == "low" ? 1 : 2`, `{"model": "mini-2"}`, "2"},
		{"flat[model]", `{"model": "b"}`, "9"},
		{"flat[model]", `{"model": "default"}`, "9"},
		{"flat[model]", `{"model": " a"}`, "body.model differs in letter case or spaces from a known value"},
		{"flat[model]", `{"model": "` + strings.Repeat(" ", 300) + `a"}`, "body.model is too long"},
		{"model in flat ? 1 : 2", `{"model": "b"}`, "2"},
		{"model in cheap ? 1 : 2", `{"model": "nano-1"}`, "1"},

		{"sum(body.a, x, x.n * 2)", `{"a": [{"n": 1}, {"n": 2.5}]}`, "7"},
		{"sum(body.a, x, x)", `{"a": 4}`, "4"},
		{"sum(body.a, x, x) + size(body.a) + body.a[0]", `{"a": [10, 20]}`, "42"},
		{"sum(body, x, sum(x.b, y, size(string(y))))", `[{"b": ["ab", "c"]}, {"b": "def"}, {"b": []}]`, "6"},
		{"sum(body.a, x, x.n) + sum(body.a, x, x.n)", `{"a": [{"n": 3}]}`, "6"},
		{"default(sum(body.a, x, x.n), 1)", `{"a": null}`, "1"},
		{"default(sum(body.a, x, x.n), 1)", `{"a": [{"n": 900}, {}]}`, "body.a[*].n is missing"},
		{"sum(body.a, x, x.n)", `{"a": [{"n": 900}, {"n": -900}]}`, "body.a[*].n must not be negative"},

		{"has(body[0].m) ? 1 : has(body.m) ? 2 : 3", `{"m": 1}`, "2"},
		{"has(body.m) ? 2 : has(body[0].m) ? 1 : 3", `[{"m": 1}]`, "1"},
		{"has(body.a.b) ? 1 : 3", `{"a": "text"}`, "3"},
		{"has(body.a[0]) ? 9 : 1", `{"a": {"0": 1}}`, "the body has body.a[0] in another spelling"},
		{"default(body.a.b, 1)", `{"a": "{}"}`, "body.a.b cannot be read: body.a is not an object"},
	} {
		if got := outcome(t, fmt.Sprintf("%q", test[0]), explain.Input{Body: []byte(test[1])}); got != test[2] {
			t.Errorf("%s of %.60s: got %q, want %q", test[0], test[1], got, test[2])
		}
	}
}

func TestCostsOfAForm(t *testing.T) {
	for _, test := range [][3]string{
		{"body.n * (body.hd ? 2 : 1)", "n=3&hd=true", "6"},
		{"size(string(body.text))", "text=h%C3%A9+", "3"},
		{"default(body.n, 1)", "N=900", "body.n is given in another spelling"},
		{"default(body.n, 1)", "x=1&n[]=900", "body.n is given in another spelling"},
		{"default(body.n, 1)", "x=1;n=900", "body.n is given after a semicolon"},
		{"default(body.n, 1)", `{"n": 900} x=1`, "the body is not valid JSON at byte 12"},
		{"default(body.a.n, 1)", "x=1", "1"},
		{"default(body.a.n, 1)", "a.n=900", "body.a.n cannot be read from a form: send JSON"},
		{"has(body.a.n) ? 9 : 1", "a=%7B%7D", "body.a.n cannot be read from a form: send JSON"},
		{"sum(body.a, x, 1)", "a=1,2,3", "body.a cannot be read from a form: send JSON"},
		{"size(body.a)", "a=1", "body.a must be a list"},
	} {
		in := explain.Input{Body: []byte(test[1]), Headers: [][2]string{{"Content-Type", "application/x-www-form-urlencoded"}}}
		if got := outcome(t, fmt.Sprintf("%q", test[0]), in); got != test[2] {
			t.Errorf("%s of %s: got %q, want %q", test[0], test[1], got, test[2])
		}
	}
}

func TestCostsByCaller(t *testing.T) {
	const cost = `'(caller.plan == "pro" ? 1 : 2) + (query.m in default(caller.labels.models, "") ? 10 : 20) + size(caller.account)'`
	for want, in := range map[string]explain.Input{
		"18": {Plan: "pro", Target: "?m=b", Labels: map[string]string{"models": "a, b"}},
		"29": {Target: "?m=a,", Labels: map[string]string{"models": "a,,b"}},
		"28": {Plan: "pro", Target: "?m="},
	} {
		if got := outcome(t, cost, in); got != want {
			t.Errorf("%+v: got %s, want %s", in, got, want)
		}
	}
}

func TestCostsOfAResponse(t *testing.T) {
	const (
		estimated = `{cost: 'default(response.body.used, 0)', fallback: 'sum(response.events, e, default(size(string(e.text)), 100)) + request.bytes'}`
		byEnding  = `{cost: response.body.used, fallback: 1, client_left: '10 * size(response.events)', upstream_failed: cost}`
		stream    = "data: {\"text\": \"abc\"}\n\ndata: {}\n\ndata: {\"text\": \"cut"
	)
	for _, test := range []struct{ charge, body, ending, want string }{
		// The estimate's own fields do not show that the stream gave its usage.
		{estimated, stream, "client_left", "105"},
		{estimated, `{"text": "abc"}`, "", "0"},
		{estimated, `{"text": "abc", "used": 4`, "client_left", "2"},
		{byEnding, stream, "client_left", "20"},
		{byEnding, stream, "upstream_failed", "1"},
		{byEnding, "data: {\"used\": 7}\n\n", "upstream_failed", "7"},
		{"'sum(response.body.rows, row, row.n)'", "data: {\"rows\": [{\"n\": 2}, {\"n\": 3}]}\n\ndata: {\"rows\": [{\"n\": 900}", "client_left", "5"},
		{"size(response.body)", `[{}, {}, {}]`, "", "3"},
		{"size(response.events) + response.bytes", `[{}, {}, {}]`, "", "15"},
	} {
		if got := outcome(t, test.charge, explain.Input{Body: []byte("{}"), ResponseBody: []byte(test.body), Ending: test.ending}); got != test.want {
			t.Errorf("%s of %q, %s: got %s, want %s", test.charge, test.body, test.ending, got, test.want)
		}
	}
}

func TestAParameterWithAVerb(t *testing.T) {
	policy := load(t, declarations+`routes:
  /m/{model}:generate: {charge: {units: '100 + size(path.model)'}}
  /m/{model}:count: {charge: {units: 2}}
  /m/{model}: {charge: {units: 1}}
  /m/mini:generate: {charge: {units: 50}}
`)
	for path, want := range map[string]string{
		"/m/big-1.5:generate": "107", "/m/ft:a:generate": "104", "/m/big%3Agenerate": "", "/m/big:GENERATE": "", "/m/big:generate.json": "",
		"/m/big:count": "2", "/m/big": "1", "/m/:generate": "1", "/m/mini:generate": "50",
	} {
		got, err := explain.Explain(policy, explain.Input{Target: path})
		if err != nil {
			t.Fatal(err)
		}
		// A spelling that is priced at all must not be priced by a cheaper route.
		if charged := len(got.Charges) > 0; want == "" && charged && got.Route != "/m/{model}:generate" || want != "" && (!charged || got.Charges[0].Charged != want) {
			t.Errorf("%s: want %q, got\n%s", path, want, got)
		}
	}
}

func TestARoutesOwnResponses(t *testing.T) {
	policy := load(t, `
version: 1
limits:
  units: {quota: day, max: 5, error: {code: spent, headers: {X-Retry: false, X-Max: "{max}", X-Wait: "{retry_after}"}}}
plans: {free: {}}
routes:
  /a: {charge: {units: query.n}}
  /b:
    charge: {units: query.n}
    responses:
      headers: {fields: {X-Cost: "{charged}"}}
      error: {body: {b: "{code}"}, too_large: {headers: {X-Max: off}}}
responses: {headers: none, error: {body: {a: "{code}"}}}
`)
	for target, want := range map[string]string{
		"/a?n=2": "[] ",
		"/b?n=2": "[{x-cost 2}] ",
		"/a?n=6": `[{x-retry false} {x-max 5} {content-type application/json} {cache-control no-store}] {"a":"spent"}`,
		"/b?n=6": `[{x-retry false} {content-type application/json} {cache-control no-store}] {"b":"spent"}`,
	} {
		explained, err := explain.Explain(policy, explain.Input{Target: target})
		if got := fmt.Sprint(explained.Response.Headers, " ", explained.Response.Body); err != nil || got != want {
			t.Errorf("%s: got %s, %v", target, got, err)
		}
	}
}
