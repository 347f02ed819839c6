package policydiff

import (
	"fmt"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/policy"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const original = `version: 1
limits:
  units: {quota: month}
  rate: {bucket: 1m, max: 60}
  jobs: {gauge: true, max: 2}
plans:
  free: {units: 1000}
  pro: {units: {max: 10000, cap: soft, overage: {price: 1, per: 1000, currency: USD}}}
routes:
  default: {charge: {units: 1}}
  GET /a: {charge: {units: 2, rate: 1}}
  POST /b:
    require: {few: size(body.items) < 9, named: has(body.name)}
    charge: {units: {cost: response.body.cost, reserve: 5, fallback: 7}, jobs: {hold: response.body.id}}
  DELETE /b/:id: {release: {jobs: path.id}}
responses: {headers: none}
`

func load(t *testing.T, source string) *edgev1.Policy {
	t.Helper()
	compiled, err := policy.Load("p.yaml", []byte(source))
	if err != nil {
		t.Fatal(err)
	}
	return compiled
}

func TestDescribe(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"1000}", "1_000} # The same.", ""},
		{"price: 1,", "price: 3,", "plan pro, units overage: 1 USD per 1000 -> 3 USD per 1000"},
		{"units: 1000", "units: unlimited", "plan free, units max: 1000 -> unlimited"},
		{"units: 1000", "units: 0", "plan free, units max: 1000 -> 0"},
		{"units: 1000", "units: {max: 1000, per: key}, rate: {burst: 0.5}", "plan free, units per: account -> key; plan free, rate burst: 0.5"},
		{", cap: soft, overage: {price: 1, per: 1000, currency: USD}", "", "plan pro, units cap: soft -> hard; plan pro, units overage: 1 USD per 1000 -> unset"},
		{"max: 60", "max: 90", "plan free, rate max: 60 -> 90; plan pro, rate max: 60 -> 90; limit rate, max: 60 -> 90"},
		{"free:", "basic:", "plan basic: added; plan basic, units max: 1000; plan basic, rate max: 60; plan basic, jobs max: 2; plan free: removed"},
		{"quota: month", "quota: 30d, from: anchor", "limit units, period: month -> 30d from the anchor"},
		{"quota: month", "quota: year, from: anchor", "limit units, period: month -> year from the anchor; format: 1 -> 2"},
		{"quota: month", "quota: 3 months, timezone: Europe/Berlin", "limit units, period: month -> 3 months; limit units, timezone: UTC -> Europe/Berlin; format: 1 -> 2"},
		{"bucket: 1m", "window: 90s", "limit rate, kind: bucket -> window; limit rate, period: 1m -> 90s"},
		{"quota: month", "quota: month, charge_on: success, shadow: true", "limit units, charge_on: admission -> success; limit units, shadow: false -> true"},
		{"gauge: true", "gauge: true, hold_timeout: 6h", "limit jobs, hold_timeout: 6h"},
		// A limit that is put first moves every index, which must not look like a change to the others.
		{"limits:\n", "limits:\n  exports: {quota: day, max: 3}\n", "plan free, exports max: 3; plan pro, exports max: 3; " +
			"limit exports: added; limit exports, kind: quota; limit exports, period: day; limit exports, max: 3"},
		{"units: 2, rate: 1", "units: size(query.q) * 2, rate: 1", "route GET /a, units cost: 2 -> size(query.q) * 2"},
		{"units: 2, rate: 1", "rate: 1", "route GET /a, units cost: 2 -> unset"},
		{"units: 2,", `units: 'query.q == "a; b" ? 1 : 2',`, `route GET /a, units cost: 2 -> "query.q == \"a; b\" ? 1 : 2"`},
		{"reserve: 5, fallback: 7", "reserve: 6", "route POST /b, units reserve: 5 -> 6; route POST /b, units fallback: 7 -> unset"},
		{"< 9", "< 99", "route POST /b, require few: size(body.items) < 9 -> size(body.items) < 99"},
		{"few: size(body.items) < 9, named: has(body.name)", "named: has(body.name), few: size(body.items) < 9", "route POST /b, order of requirements: changed"},
		{"GET /a", "GET /c", "route GET /c: added; route GET /c, units cost: 2; route GET /c, rate cost: 1; route GET /a: removed"},
		{"default: {charge: {units: 1}}", "default: denied", "route default, access: authenticated -> denied; route default, units cost: 1 -> unset"},
		{"{headers: none}", "{retry_after: date}", "responses retry_after: seconds -> date; responses header_sets: changed"},
		{"version: 1", "version: 1\non_outage: deny\nalerts: off\nsuccess: [2xx, 404]\nstatement_grace: 1d", "success: 100-399 -> 200-299, 404; " +
			"on_outage: allow -> deny; alerts: 80%, 100% -> unset; statement_grace: 1h -> 1d"},
		{"version: 1", "version: 1\ndashboard: {plans: [free, pro]}\nidentity: {api_key: {header: X-Key}}",
			"identity bearer: true -> false; identity key_header: x-key; dashboard_plans: free, pro"},
	} {
		if !strings.Contains(original, c.from) {
			t.Fatalf("the policy has no %q", c.from)
		}
		if got := Describe(load(t, original), load(t, strings.Replace(original, c.from, c.to, 1))); got != c.want {
			t.Errorf("from %q to %q:\n got %s\nwant %s", c.from, c.to, got, c.want)
		}
	}
}

const priced = `version: 1
limits:
  usd: {quota: month}
  calls: {bucket: 1m, max: 60}
plans:
  free: {usd: 5}
tables:
  price:
    small: {input: 1, output: 2}
    big-*: {input: 10, output: 20}
    default: {input: 3, output: 6}
  region: {paris: eu}
  trial: [small]
variables:
  rate: price[body.model].input
routes:
  POST /chat:
    dimensions: {model: body.model}
    set_field: {field: body.options.usage, value: true, when: has(body.stream), withhold: has(event.usage)}
    charge:
      usd: {cost: response.body.tokens * rate, reserve: 1, client_left: cost, upstream_failed: 0.5}
`

func TestDescribePricing(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{"output: 2}", "output: 2.5}", "table price, row small, output: 2 -> 2.5"},
		{"input: 10", "input: 9", "table price, row big-*, input: 10 -> 9"},
		{"input: 3", "input: 0", "table price, row default, input: 3 -> 0"},
		{"input: 1, output: 2", "output: 2, input: 1", "table price, order of columns: changed"},
		{"big-*", "big-", "table price, row big-: added; table price, row big-, input: 10; table price, row big-, output: 20; table price, row big-*: removed"},
		{"paris: eu", `paris: "a; b"`, `table region, row paris, value: eu -> "a; b"`},
		{"[small]", "[tiny, small]", "table trial, row tiny: added"},
		{"  trial: [small]\n", "", "table trial: removed; table trial, row small: removed"},
		{"].input", "].output", "variable rate: price[body.model].input -> price[body.model].output"},
		{"variables:\n", "variables:\n  two: |\n    1 + 1\n", "variable two: 1 + 1"},
		{"{model: body.model}", "{model: query.m, app: query.app}",
			"route POST /chat, dimension app: query.app; route POST /chat, dimension model: body.model -> query.m"},
		{"    dimensions: {model: body.model}\n", "", "route POST /chat, dimension model: body.model -> unset"},
		{"options.usage, value: true, when: has(body.stream)", "usage, value: 1", "route POST /chat, set_field field: body.options.usage -> body.usage; " +
			"route POST /chat, set_field value: true -> 1; route POST /chat, set_field when: has(body.stream) -> unset"},
		{"event.usage", "event.cost", "route POST /chat, set_field withhold: has(event.usage) -> has(event.cost)"},
		{"client_left: cost, upstream_failed: 0.5", "client_left: 2", "route POST /chat, usd client_left: cost -> 2; route POST /chat, usd upstream_failed: 0.5 -> unset"},
	} {
		if !strings.Contains(priced, c.from) {
			t.Fatalf("the policy has no %q", c.from)
		}
		if got := Describe(load(t, priced), load(t, strings.Replace(priced, c.from, c.to, 1))); got != c.want {
			t.Errorf("from %q to %q:\n got %s\nwant %s", c.from, c.to, got, c.want)
		}
	}
}

func TestAPriceInATableRanksWithCosts(t *testing.T) {
	edited := strings.NewReplacer("routes:\n", "routes:\n  GET /new: {}\n", "output: 2}", "output: 3}", "usd: 5", "usd: 6").Replace(priced)
	const want = "plan free, usd max: 5 -> 6; table price, row small, output: 2 -> 3; route GET /new: added"
	if got := Describe(load(t, priced), load(t, edited)); got != want {
		t.Errorf("got %s", got)
	}
}

func TestALongDescriptionKeepsPricesAndCountsTheRest(t *testing.T) {
	const added = 1500
	var routes strings.Builder
	for i := range added {
		fmt.Fprintf(&routes, "  GET /added/%d: {}\n", i)
	}
	edited := strings.NewReplacer("routes:\n", "routes:\n"+routes.String(), "price: 1,", "price: 3,", "reserve: 5", "reserve: 6").Replace(original)
	got := Describe(load(t, original), load(t, edited))
	const start = "plan pro, units overage: 1 USD per 1000 -> 3 USD per 1000; route POST /b, units reserve: 5 -> 6; route GET /added/0: added; "
	end := fmt.Sprintf(": added; and %d more", added-strings.Count(got, ": added"))
	if !strings.HasPrefix(got, start) || !strings.HasSuffix(got, end) || len(got) > maxBytes+len(end) || len(got) < maxBytes-100 {
		t.Errorf("got %d bytes: %.200s … %s", len(got), got, got[max(len(got)-100, 0):])
	}
}
