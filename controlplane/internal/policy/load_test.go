package policy

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

var exampleNames = []string{"routing", "maps", "weather", "jobs", "search", "llm"}

func example(tb testing.TB, name string) string {
	tb.Helper()
	source, err := os.ReadFile("../../../examples/" + name + ".yaml")
	if err != nil {
		tb.Fatal(err)
	}
	return string(source)
}

func mustLoad(tb testing.TB, source string) *edgev1.Policy {
	tb.Helper()
	policy, err := Load("p.yaml", []byte(source))
	if err != nil {
		tb.Fatalf("%v\nin\n%s", err, source)
	}
	return policy
}

func wire(t *testing.T, policy *edgev1.Policy) []byte {
	t.Helper()
	data, err := policy.MarshalVT()
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// prices spells each route as "name: limit=cost ...".
func prices(policy *edgev1.Policy) []string {
	var lines []string
	for _, route := range slices.Concat(policy.Routes, []*edgev1.Route{policy.DefaultRoute}) {
		line := route.Name + ":"
		for _, requirement := range route.Requirements {
			line += " " + requirement.Code + "?" + requirement.Condition.Source
		}
		for _, charge := range route.Charges {
			line += " " + policy.Limits[charge.Limit].Name + "=" + charge.Cost.GetSource() + charge.Final.GetSource()
		}
		lines = append(lines, line)
	}
	return lines
}

const minimal = "version: 1\nlimits: {units: {quota: day}}\nplans: {free: {units: 10}}\n"

func TestDefaults(t *testing.T) {
	policy := mustLoad(t, minimal)
	same(t, "identity", policy.Identity, &edgev1.Identity{Bearer: true})
	same(t, "success", policy.Success, []*edgev1.StatusRange{{First: 100, Last: 399}})
	same(t, "upstream", policy.AccountHeader+" "+policy.PlanHeader, "x-allot-account x-allot-plan")
	same(t, "alerts", policy.AlertPercents, []uint32{80, 100})
	same(t, "figures", []int64{int64(policy.Format), policy.StatementGraceUs, int64(policy.MaxBodyBytes)}, []int64{1, 3600e6, 1 << 20})
	same(t, "deny on outage", policy.DenyOnOutage, false)
	same(t, "default access", policy.DefaultRoute.Access, edgev1.Access_ACCESS_AUTHENTICATED)
}

func TestSettings(t *testing.T) {
	policy := mustLoad(t, minimal+`
identity:
  api_key: {header: X-Key, query: key}
  jwt: {metadata: payload}
  trusted_header: X-Tenant
  default_plan: free
upstream: {account_header: X-Who, plan_header: off}
success: [2xx, 304, 400-404]
on_outage: Deny
shadow: yes
alerts: [150%, 50, 50]
statement_grace: 2 days
max_body: 64 KiB
`)
	same(t, "identity", policy.Identity, &edgev1.Identity{
		KeyHeader: "x-key", KeyQuery: "key", JwtMetadata: "payload", JwtClaim: "sub", TrustedHeader: "x-tenant", DefaultPlan: "free",
	})
	same(t, "success", policy.Success, []*edgev1.StatusRange{{First: 200, Last: 299}, {First: 304, Last: 304}, {First: 400, Last: 404}})
	same(t, "upstream", []string{policy.AccountHeader, policy.PlanHeader}, []string{"x-who", ""})
	same(t, "alerts", policy.AlertPercents, []uint32{50, 150})
	same(t, "figures", []int64{policy.StatementGraceUs, int64(policy.MaxBodyBytes)}, []int64{2 * 86400e6, 1 << 16})
	same(t, "switches", []bool{policy.DenyOnOutage, policy.Shadow, policy.Limits[0].Shadow}, []bool{true, true, true})
}

func TestLimits(t *testing.T) {
	const quota, never = edgev1.Kind_KIND_QUOTA, edgev1.Cycle_CYCLE_NEVER
	for definition, want := range map[string]*edgev1.Limit{
		"quota: hourly":                    {Kind: quota, Cycle: edgev1.Cycle_CYCLE_HOUR},
		"quota: 24h, charge_on: success":   {Kind: quota, Cycle: edgev1.Cycle_CYCLE_DAY, OnSuccess: true},
		"quota: 1 week, shadow: true":      {Kind: quota, Cycle: edgev1.Cycle_CYCLE_WEEK, Shadow: true},
		"quota: 1 Month, from: calendar":   {Kind: quota, Cycle: edgev1.Cycle_CYCLE_MONTH},
		"quota: month, from: anchor":       {Kind: quota, Cycle: edgev1.Cycle_CYCLE_ANCHORED_MONTH},
		"quota: day, from: anchor":         {Kind: quota, Cycle: edgev1.Cycle_CYCLE_ANCHORED_SPAN, SpanUs: 86400e6},
		"quota: never":                     {Kind: quota, Cycle: never},
		"quota: day, per: ip":              {Kind: quota, Cycle: edgev1.Cycle_CYCLE_DAY, Local: true},
		"bucket: 1m, scope: proxy":         {Kind: edgev1.Kind_KIND_BUCKET, Cycle: never, SpanUs: 60e6, Local: true},
		"window: second":                   {Kind: edgev1.Kind_KIND_WINDOW, Cycle: never, SpanUs: 1e6},
		"in_flight: true, retry_hint: 2s":  {Kind: edgev1.Kind_KIND_IN_FLIGHT, Cycle: never, RetryHintUs: 2e6},
		"gauge: true, hold_timeout: 5 min": {Kind: edgev1.Kind_KIND_GAUGE, Cycle: never, OnSuccess: true, HoldTimeoutUs: 300e6},
	} {
		got := mustLoad(t, "version: 1\nplans: {free: {}}\nlimits: {x: {max: 5, "+definition+"}}").Limits[0]
		want.Id, want.Name, want.Label, want.Base = terms.ID("x"), "x", "x", got.Base
		same(t, definition, got, want)
	}
}

func TestPlansInherit(t *testing.T) {
	policy := mustLoad(t, `
version: 1
limits:
  units: {quota: month, per: key}
  rate:  {bucket: 1s, max: 10, burst: 30}
plans:
  capped: {extends: scale, units: {cap: hard}, rate: unlimited}
  scale:  {extends: free, units: {per: account, cap: soft, overage: {price: 0.40, currency: eur}}}
  larger: {extends: scale, units: 9, rate: 0}
  free:   {units: 5}
  none:   {extends: scale, units: 0}
  metered: {extends: scale, units: {max: 0, cap: soft}}
`)
	const one, account = int64(amount.One), edgev1.Per_PER_ACCOUNT
	overage := &edgev1.Overage{Price: 400_000, Per: one, Currency: "EUR"}
	rate := &edgev1.Terms{Max: 10 * one, Burst: 30 * one, Per: account}
	same(t, "plans", policy.Plans, []*edgev1.Plan{
		{Name: "capped", Terms: []*edgev1.Terms{{Max: 5 * one, Per: account}, {Max: -1, Per: account}}},
		{Name: "scale", Terms: []*edgev1.Terms{{Max: 5 * one, Per: account, Soft: true, Overage: overage}, rate}},
		{Name: "larger", Terms: []*edgev1.Terms{{Max: 9 * one, Per: account, Soft: true, Overage: overage}, {Per: account}}},
		{Name: "free", Terms: []*edgev1.Terms{{Max: 5 * one, Per: edgev1.Per_PER_KEY}, rate}},
		{Name: "none", Terms: []*edgev1.Terms{{Per: account}, rate}},
		{Name: "metered", Terms: []*edgev1.Terms{{Per: account, Soft: true, Overage: overage}, rate}},
	})
}

const fourLimits = `
version: 1
limits:
  ip:    {bucket: 1m, per: ip, max: 9}
  rate:  {bucket: 1m, max: 9}
  units: {quota: day, max: 9}
  seats: {gauge: true, max: 9}
plans: {free: {}}
`

func TestCommonRule(t *testing.T) {
	same(t, "prices", prices(mustLoad(t, fourLimits+`
routes:
  get, Put /a: {charge: {units: "1,000", rate: 2}, require: {small: "true"}}
  ANY /b: {charge: {rate: 0}}
  /free: free
  /public: public
  /usage: usage
  /denied: denied
  all: {charge: {rate: 1, ip: 1}, require: {small: "!has(query.big)"}}
`)), []string{
		"GET,PUT /a: small?true ip=1 rate=2 units=1000",
		"/b: small?!has(query.big) ip=1",
		"/free: small?!has(query.big) ip=1",
		"/public: small?!has(query.big) ip=1",
		"/usage: ip=1",
		"/denied:",
		"default: small?!has(query.big) ip=1 rate=1 units=1",
	})
}

func TestDefaultRule(t *testing.T) {
	for routes, want := range map[string]string{
		"{}": "default: ip=1 rate=1 units=1",
		"{/a: {charge: {ip: 1, rate: 1, units: 5}}}": "default: units=1",
		"{all: {charge: {units: 3}}, /a: {}}":        "default: ip=1 rate=1 units=3",
		"{default: {charge: {units: 7}}}":            "default: units=7",
		"{default: free}":                            "default:",
	} {
		all := prices(mustLoad(t, fourLimits+"routes: "+routes))
		same(t, routes, all[len(all)-1], want)
	}
	withoutQuota := "version: 1\nlimits: {rate: {window: 1s, max: 1}}\nplans: {free: {}}\nroutes: {/a: {charge: {rate: 5}}}"
	same(t, "no quota", prices(mustLoad(t, withoutQuota))[1], "default: rate=1")
}

func TestCharges(t *testing.T) {
	for definition, want := range map[string]string{
		"units: size(body.x)":                                          "cost size(body.x), final , fallback , upload false, hold , hidden []",
		"units: request.bytes":                                         "cost , final request.bytes, fallback , upload true, hold , hidden []",
		"units: response.body.n":                                       "cost , final response.body.n, fallback 1, upload false, hold , hidden []",
		"units: {cost: response.body.n, reserve: 5}":                   "cost 5, final response.body.n, fallback , upload false, hold , hidden []",
		"units: {cost: response.body.n, fallback: 0}":                  "cost , final response.body.n, fallback 0, upload false, hold , hidden []",
		"seats: {hold: path.id}":                                       "cost 1, final , fallback , upload false, hold path.id, hidden []",
		`units: response.headers["X-Cost"]`:                            "hidden [x-cost]",
		`units: response.headers["content-length"]`:                    "hidden []",
		`units: {cost: 'response.headers["x-n"]', keep_headers: true}`: "hidden []",
	} {
		route := mustLoad(t, fourLimits+"routes:\n  /a/:id:\n    charge:\n      "+definition).Routes[0]
		c := route.Charges[0]
		got := fmt.Sprintf("cost %s, final %s, fallback %s, upload %t, hold %s, hidden %v",
			c.Cost.GetSource(), c.Final.GetSource(), c.Fallback.GetSource(), c.Upload, c.HoldIds.GetSource(), route.HiddenHeaders)
		if !strings.HasSuffix(got, want) {
			t.Errorf("%s: got %s", definition, got)
		}
	}
}

func TestDashboardPlans(t *testing.T) {
	const plans = "version: 1\nlimits: {units: {quota: day, max: 1}}\nplans: {free: {}, pro: {}, deal: {}}\n"
	for section, want := range map[string][]string{
		"dashboard: {plans: [free, pro, free]}": {"free", "pro"},
		"dashboard: {plans: pro}":               {"pro"},
		"dashboard: {plans: []}":                nil,
		"dashboard: {}":                         nil,
		"":                                      nil,
	} {
		same(t, section, mustLoad(t, plans+section).DashboardPlans, want)
	}
}

// Other bytes would publish a new version of an unchanged file when a control plane is upgraded.
func TestAPolicyWithoutNewKeysCompilesAsReleased(t *testing.T) {
	same(t, "the SHA-256", fmt.Sprintf("%x", sha256.Sum256(wire(t, mustLoad(t, minimal)))), "c8ca72cf04ea002a741abb6503e75ab2ce528c22fcc4b90c238133d7b7ff0b66")
}

func TestStarterLoads(t *testing.T) {
	same(t, "plans", len(mustLoad(t, Starter).Plans), 3)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, name := range exampleNames {
		clean := example(t, name)
		want := wire(t, mustLoad(t, clean))
		for form, source := range map[string]string{
			"again":            clean,
			"BOM and CRLF":     "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
			"CR":               strings.ReplaceAll(clean, "\n", "\r"),
			"UTF-16LE":         encodeUTF16("\ufeff"+clean, false),
			"UTF-16BE":         encodeUTF16("\ufeff"+clean, true),
			"document markers": "---\n" + clean + "---\n# Nothing.\n",
			"no final newline": strings.TrimSpace(clean),
			"other spellings":  strings.NewReplacer(": 2_000", `: "2,000"`, "10_000", "1e4", "1m,", "1 minute,", "30d", "30 days", "  GET /", "  get /").Replace(clean),
			"JSON with tabs":   asJSON(t, clean),
		} {
			if !bytes.Equal(wire(t, mustLoad(t, source)), want) {
				t.Errorf("%s, %s: the policy differs", name, form)
			}
		}
	}
}

// asJSON keeps the order of keys, which encoding/json's maps would not.
func asJSON(t *testing.T, source string) string {
	t.Helper()
	var document yaml.Node
	if err := yaml.Load([]byte(source), &document); err != nil {
		t.Fatal(err)
	}
	var write func(n *yaml.Node) string
	write = func(n *yaml.Node) string {
		var parts []string
		for _, child := range n.Content {
			parts = append(parts, write(child))
		}
		switch {
		case n.Kind == yaml.DocumentNode:
			return parts[0]
		case n.Kind == yaml.SequenceNode:
			return "[" + strings.Join(parts, ",") + "]"
		case n.Kind == yaml.MappingNode:
			var members []string
			for pair := range slices.Chunk(parts, 2) {
				members = append(members, pair[0]+":"+pair[1])
			}
			return "{" + strings.Join(members, ",") + "}"
		case n.Style == 0 && json.Valid([]byte(n.Value)):
			return n.Value
		}
		return `"` + strings.ReplaceAll(escapeJSON(n.Value), "/", `\/`) + `"`
	}
	var indented bytes.Buffer
	if err := json.Indent(&indented, []byte(write(&document)), "", "\t"); err != nil {
		t.Fatal(err)
	}
	return indented.String()
}

func TestJSONEscapes(t *testing.T) {
	policy := mustLoad(t, `{"version":1,"plans":{"free":{}},"limits":{"a":{"quota":"day","max":1,"label":"\u00e9 \ud83d\uDE00 \\ud83d"}}}`)
	same(t, "label", policy.Limits[0].Label, `é 😀 \ud83d`)
}

func TestAnchorsAndMergeKeys(t *testing.T) {
	anchored := mustLoad(t, `
version: 1
x-monthly: &monthly {quota: month, per: key, max: 1}
x-small: &small {max: 2, label: small}
limits:
  a: *monthly
  b: {max: 3, <<: [*small, *monthly]}
plans: {free: {}}
routes:
  /x: &price {charge: {a: 1}}
  /y: *price
`)
	written := mustLoad(t, `
version: 1
limits:
  a: {quota: month, per: key, max: 1}
  b: {quota: month, per: key, max: 3, label: small}
plans: {free: {}}
routes: {/x: {charge: {a: 1}}, /y: {charge: {a: 1}}}
`)
	same(t, "policy", wire(t, anchored), wire(t, written))
}

func TestAPlainCostMayGroupItsDigits(t *testing.T) {
	costing := func(cost string) []byte {
		return wire(t, mustLoad(t, fourLimits+"routes: {/a: {charge: {units: '"+cost+"'}}}"))
	}
	for _, cost := range []string{"10_000.5", "10,000.5", " 10,000.5 "} {
		same(t, cost, costing(cost), costing("10000.5"))
	}
}

func TestAKeysQueryParameterCanBeOff(t *testing.T) {
	for _, off := range []string{"false", "off", "No", "none"} {
		policy := mustLoad(t, minimal+"identity: {api_key: {bearer: true, query: "+off+"}}")
		same(t, off, policy.Identity, &edgev1.Identity{Bearer: true})
	}
}
