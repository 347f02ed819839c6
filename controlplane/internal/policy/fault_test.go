package policy

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

func faultsOf(t *testing.T, source string) Faults {
	t.Helper()
	policy, err := Load("p.yaml", []byte(source))
	faults, ok := errors.AsType[Faults](err)
	if !ok || policy != nil {
		t.Fatalf("got %v for\n%.500s", err, source)
	}
	return faults
}

func TestEveryFaultAtOnce(t *testing.T) {
	got := faultsOf(t, `version: 1
limits:
  units: {quota: montly}
  rate:  {buckt: 1m, max: 60}
plans:
  free: {unit: 10}
  pro:  {extends: fre, units: "1,5"}
  max:  {}
routes:
  POTS /v1/a:
    charge:
      rates: 2
responses:
  error:
    body: {error: "Café {mesage}"}
on_outge: deny
`).Error()
	const want = `p.yaml:3:18: a quota's period is hour, day, week, month, year, never, or a length such as 30d or 3 months; "montly" is not (did you mean "month"?)
p.yaml:4:11: unknown key "buckt" in limit "rate" (did you mean "bucket"?)
p.yaml:6:10: there is no limit "unit" (did you mean "units"?)
p.yaml:7:19: there is no plan "fre" (did you mean "free"?)
p.yaml:7:31: "1,5" is ambiguous; write thousands as 10_000 or 10,000, and decimals as 1.5
p.yaml:8:3: plan "max" has no maximum for "units"; give it a number, 0 or unlimited, or give the limit a "max"
p.yaml:10:3: "POTS" is not an HTTP method (did you mean "POST"?)
p.yaml:12:7: there is no limit "rates" (did you mean "rate"?)
p.yaml:15:25: there is no placeholder {mesage} (did you mean "message"?)
p.yaml:16:1: unknown key "on_outge" in the policy (did you mean "on_outage"?)`
	if got != want {
		t.Errorf("got\n%s", got)
	}
}

// wantFault checks that a source has one fault. A ¦ in the source marks its place.
func wantFault(t *testing.T, marked, cause string) {
	t.Helper()
	before, after, _ := strings.Cut(marked, "¦")
	place := fmt.Sprintf("p.yaml:%d:%d: ", 1+strings.Count(before, "\n"), 1+len([]rune(before[strings.LastIndex(before, "\n")+1:])))
	faults := faultsOf(t, before+after)
	if len(faults) != 1 || !strings.HasPrefix(faults.Error(), place) || !strings.Contains(faults[0].Message, cause) {
		t.Errorf("%.500s\n got %v\nwant %s…%s…", marked, faults, place, cause)
	}
}

func TestFaultsOfTheFile(t *testing.T) {
	for source, cause := range map[string]string{
		"¦":                                 "the file is empty",
		"¦# To do.\n":                       "the file is empty",
		"¦- version: 1":                     "a policy is a mapping",
		"version: ¦2\nnovelty: true":        `version 1, not "2"`,
		"¦" + minimal[len("version: 1\n"):]: `needs "version: 1"`,
		"¦version: 1\nlimits: {a: {gauge: true}}": `needs "plans"`,
		"version: 1\nlimits: ¦{}\nplans: {a: {}}": "at least one limit",
		minimal + "routes:¦":                      `"routes" is empty`,
		minimal + "routes: {/a: ¦{charge":         "cut short",
		minimal + "on_outage: ¦\"de":              "cut short",
		minimal + "¦\x00\x00":                     "NUL",
		minimal + "# caf¦\xe9":                    "not UTF-8",
		minimal + "---\n¦shadow: true":            "a second YAML document",
		minimal + "¦plans: {}":                    "given twice; the first is on line 3",
		minimal + "routes:\n¦\t/a: free":          "indented with a tab",
		minimal + "on_outage: ¦“deny”":            "curly quotes",
		minimal + "shadow:¦\u00a0true":            "U+00A0",
		minimal + "¦// A note.":                   "starts with #",
		minimal + "¦<<<<<<< HEAD":                 "merge conflict",
		"¦```yaml\n" + minimal:                    "Markdown",
		minimal + "routes: ¦*none":                "none",
		minimal + "x-a: &a [¦*a]":                 "inside its own anchor",
		minimal + "x-a: {<<: ¦5}":                 "merges mappings",
		minimal + "x-a: {¦[a]: 5}":                "a key must be text",
		minimal + "x-a: ¦!has(body.a)":            "as a tag",
		minimal + "x-a: !has(body.a) |¦| b":       "starts with !",
		minimal + "x-a: {b: ¦10,000,000}":         "10,000 would be read as 10",
		minimal + "x-a: {b: ¦max(1, 2)}":          "put quotes around the whole value",
		minimal + "x-a: {b: body.c¦[0]}":          "put quotes around text that has brackets",
		minimal + "x-a: {b: ¦{code}}":             `write "{code}" in quotes`,
		minimal + "success: [200, ¦399-300]":      "is not a status",
		minimal + "alerts: [¦0.8]":                "from 1 to 1000",
		minimal + "max_body: ¦100 MB":             "between 1 KiB and 64 MiB",
		minimal + "statement_grace: ¦3600":        "needs a unit",
		minimal + "shadow: ¦maybe":                "true or false",

		minimal + "identity: ¦{}":                                        "needs api_key, jwt or trusted_header",
		minimal + "identity: {api_key: ¦{bearer: false}}":                `needs "bearer: true"`,
		minimal + "identity: {api_key: ¦{query: false}}":                 `needs "bearer: true"`,
		minimal + "identity: {api_key: {query: ¦true}}":                  "takes a name",
		minimal + "identity: {api_key: {header: ¦yes}}":                  "takes a name",
		minimal + "identity: {trusted_header: ¦true}":                    "takes a name",
		minimal + "identity: {jwt: {metadata: ¦false}}":                  "takes a name",
		minimal + "identity: {jwt: {metadata: m, claim: ¦off}}":          "takes a name",
		minimal + "upstream: {plan_header: ¦on}":                         "takes a name",
		minimal + "identity: {api_key: {header: ¦X Key}}":                "not a header name",
		minimal + "identity: {jwt: ¦{claim: sub}}":                       `needs "metadata"`,
		minimal + "identity: {trusted_header: X-A, default_plan: ¦fre}":  `did you mean "free"`,
		minimal + "identity: {api_key: {query: k}, default_plan: ¦free}": "a key always has an account",
		minimal + "identity: {trusted_header: ¦Authorization}":           "carries keys",
		minimal + "identity: ¦{trusted_header: X-Allot-Account}":         "cannot be both",
		minimal + "upstream: {plan_header: ¦Host}":                       "belongs to HTTP",

		minimal + "dashboard: {plans: [free, ¦fre]}": `there is no plan "fre" (did you mean "free"?)`,
		minimal + "dashboard: {plans: ¦all}":         `there is no plan "all"; expected free`,
		minimal + "dashboard: {¦plan: [free]}":       `did you mean "plans"`,
		minimal + "dashboard: {plans: [¦[free]]}":    "expected a single value",
		minimal + "dashboard:\n  plans:¦":            "a value is missing",
		minimal + "dashboard: ¦[free]":               "must be a mapping",
	} {
		wantFault(t, source, cause)
	}
}

func TestFaultsOfLimits(t *testing.T) {
	for definition, cause := range map[string]string{
		"x: ¦{max: 1}":                             "needs a kind",
		"x: ¦100":                                  "must be a mapping",
		"¦x.y: {quota: day, max: 1}":               "a limit's name",
		"¦extends: {quota: day, max: 1}":           "another meaning",
		"x: {quota: day, bucket: ¦1s, max: 1}":     "both quota and bucket",
		"x: {quota: ¦30d, max: 1}":                 `add "from: anchor"`,
		"x: {quota: ¦1m, from: anchor, max: 1}":    "minutes or months",
		"x: {quota: never, from: ¦anchor, max: 1}": "never resets",
		"x: {quota: never, max: 1, cap: soft, overage: ¦{price: 1, currency: EUR}}": "never resets",
		"x: {bucket: 1s, max: ¦5_000_000_000}":                                      "up to 4000000000",
		"x: {bucket: ¦1ms, max: 1}":                                                 "between 10ms and 31d",
		"x: {gauge: ¦5, max: 1}":                                                    `write "gauge: true"`,
		"x: {window: 1s, max: 1, burst: ¦2}":                                        "buckets only",
		"x: {bucket: 1s, max: 1, burst: ¦0}":                                        "more than 0",
		"x: {bucket: 1s, max: 1, cap: ¦soft}":                                       "quotas only",
		"x: {in_flight: true, max: 1, charge_on: ¦success}":                         "quotas, buckets and windows only",
		"x: {bucket: 1s, max: 1, scope: proxy, charge_on: ¦success}":                "keeps no reservations",
		"x: {in_flight: true, max: 1, hold_timeout: ¦1s}":                           "gauges only",
		"x: {quota: day, max: 1, scope: ¦proxy}":                                    "the ledger",
		"x: {gauge: true, max: 1, scope: ¦proxy}":                                   "the ledger",
		"x: ¦{bucket: 1s, per: ip}":                                                 `needs "max"`,
		"x: {gauge: true, max: 1, per: ¦ip}":                                        "not per IP",
		"x: {quota: month, from: ¦anchor, max: 1, per: ip}":                         "no anchor",
		"x: {quota: day, cap: ¦soft, max: 1, per: ip}":                              "nobody to bill",
		"x: {quota: day, charge_on: ¦success, max: 1, per: ip}":                     "counts attempts",
		"x: {window: 1s, scope: ¦fleet, max: 1, per: ip}":                           "each proxy",
		"x: {quota: day, max: 1, error: ¦429}":                                      "{status: 429}",
		"x: {quota: day, max: 1, error: ¦a\u00a0b}":                                 "U+00A0",
	} {
		wantFault(t, "version: 1\nplans: {free: {}}\nlimits:\n  "+definition, cause)
	}
}

func TestFaultsOfPlans(t *testing.T) {
	for plans, cause := range map[string]string{
		"¦my plan: {}":                                      "a plan's name",
		"a: {extends: b}\n  b: {extends: ¦a}":               "leads back",
		"a: {}\n  b: {¦extend: a}":                          `did you mean "extends"`,
		"a: {¦ip: 5}":                                       "no plan can change it",
		"a: {units: {per: ¦ip}}":                            "only a limit itself",
		"a: {units: ¦-1}":                                   "unlimited",
		"a: {units: ¦10,000}":                               "10_000",
		"a: {units: {overage: ¦{price: 1, currency: EUR}}}": `needs "cap: soft"`,
		"a: {units: {cap: soft, overage: {price: 1, currency: ¦EUX}}}": "ISO 4217",
		"a: {units: {cap: soft, overage: {price: 1, currency: ¦XXX}}}": "ISO 4217",
		"a: {units: {cap: soft, overage: ¦{currency: EUR}}}":           `needs "price"`,
	} {
		wantFault(t, strings.Replace(fourLimits, "plans: {free: {}}", "plans:\n  "+plans, 1), cause)
	}
}

func TestFaultsOfRoutes(t *testing.T) {
	for routes, cause := range map[string]string{
		"¦defualt: free":                             `did you mean "default"`,
		"¦GET v1/a: free":                            "is not a route",
		"GET ¦/a/**/b: free":                         "only at the end",
		"GET /a/:id: free\n  ¦get,put /A/{x}/: free": `same requests as "GET /a/:id"`,
		"/a: ¦5":     "a cost needs its limit",
		"/a: ¦pubic": `did you mean "public"`,
		"/a: {access: public, charge: {¦units: 1}}":         "per-IP limits only",
		"/a: {access: denied, charge: ¦{ip: 1}}":            "denied route",
		"all: {access: ¦public}":                            "single route",
		"/a: {charge: {units: ¦-1}}":                        "negative",
		"/a: {charge: {units: ¦{reserve: 1}}}":              `needs "cost"`,
		"/a: {charge: {units: {cost: 1, reserve: ¦1}}}":     "read from the response",
		"/a: {charge: {units: {cost: 1, hold: ¦query.id}}}": "gauges only",
		"/a: {charge: {seats: ¦response.body.n}}":           "priced from the request",
		"/a: {charge: {units: 2 * ¦bdy.n}}":                 `did you mean "body"`,
		"/a: {charge: {units: '2 * ¦bdy.n'}}":               `did you mean "body"`,
		"/a: {release: {¦units: query.id}}":                 "only a gauge",
	} {
		wantFault(t, fourLimits+"routes:\n  "+routes, cause)
	}
}

func TestFaultsOfResponses(t *testing.T) {
	for responses, cause := range map[string]string{
		"headers: ¦ietf-draft-12":                  `did you mean "ietf-draft-10"`,
		"headers: {limits: [units, ¦units]}":       "listed twice",
		"headers: {fields: {¦Content-Length: a}}":  "belongs to HTTP",
		"headers: {fields: {¦Retry-After: a}}":     "sets the header retry-after itself",
		"headers: {fields: {X-A: a, ¦x-a: b}}":     "sent twice",
		`headers: {fields: {¦"X-{limit}": a}}`:     "show: each",
		`headers: {fields: {X-A: ¦"a\r\nX-B: b"}}`: "control character",
		`headers: {fields: {X-A: "¦{code}"}}`:      "not known in a header",
		"error: {status: ¦429}":                    "differs by cause",
		"error: {exceeded: {status: ¦200}}":        "from 400 to 599",
		"error: {content_type: ¦text/html}":        "not a JSON type",
		"error: {body: ¦Too many}":                 "a body is a mapping",
		`error: {body: {a: "x ¦{code"}}`:           "no partner",
		`error: {body: {a: "¦{max|unix}"}}`:        `no format "unix"`,
		`error: {body: {a: "¦{max|floor|ceil}"}}`:  "one format",
		`error: {body: {a: "x ¦{violated}"}}`:      "a whole value",
		`error: {body: {a: "¦{unit.max}"}}`:        `did you mean "units"`,
		`error: {body: {a: "¦{units}"}}`:           "{units.remaining}",
		`usage: {a: "¦{used}"}`:                    "say which limit",
		`usage: ¦{a: "{units.used}"}`:              "no route answers",
	} {
		wantFault(t, fourLimits+"responses:\n  "+responses, cause)
	}
}

func repeated(count int, format string) string {
	var lines strings.Builder
	for i := range count {
		fmt.Fprintf(&lines, format+"\n", i)
	}
	return lines.String()
}

func TestBounds(t *testing.T) {
	limits := func(count int) string {
		return "version: 1\nlimits:\n" + repeated(count, "  l%d: {quota: day, max: 1}")
	}
	largest := mustLoad(t, limits(maxLimits)+"plans:\n"+repeated(maxPlans, "  p%d: {}")+"routes:\n"+repeated(maxRoutes, "  /r%d: {charge: {l0: 1}}"))
	same(t, "counts", []int{len(largest.Limits), len(largest.Plans), len(largest.Routes)}, []int{64, 256, 2000})

	laughs := "x-0: &a0 [lol, lol]\n"
	for i := range 30 {
		laughs += fmt.Sprintf("x-%d: &a%[1]d [*a%d, *a%[2]d]\n", i+1, i)
	}
	everyLimit := "routes:\n  all:\n    charge:\n" + repeated(maxLimits, "      l%d: size(body.items) + 1")
	for source, cause := range map[string]string{
		limits(maxLimits+1) + "plans: {free: {}}":                                                 "may have 64 limits",
		limits(1) + "plans:\n" + repeated(maxPlans+1, "  p%d: {}"):                                "may have 256 plans",
		minimal + "routes:\n" + repeated(maxRoutes+1, "  /r%d: free"):                             "may have 2000 routes",
		minimal + "#" + strings.Repeat("x", maxFileBytes):                                         "the most is 1048576",
		minimal + "routes:\n /a:\n  require:\n" + repeated(maxRequirements+1, "   c%d: true"):     "may have 32 requirements",
		minimal + "responses: {error: {body: [" + strings.Repeat("a", maxTemplateBytes+1) + "]}}": "may have 4096 bytes",
		minimal + laughs: "aliases expand",
		minimal + "x-a: &a\n" + repeated(2000, "  k%d: 1") + "x-b: {<<: [" + strings.Repeat("*a,", 2000) + "]}": "aliases expand",
		minimal + "x-a: " + strings.Repeat("[", 40) + strings.Repeat("]", 40):                                   "nested more than 32",
		limits(maxLimits) + "plans: {free: {}}\n" + everyLimit + repeated(1000, "  /r%d: {}"):                   "compiles to",
	} {
		if faults := faultsOf(t, source); len(faults) != 1 || !strings.Contains(faults[0].Message, cause) {
			t.Errorf("got %v, want %q", faults, cause)
		}
	}

	many := faultsOf(t, minimal+repeated(150, "unknown%d: 1"))
	same(t, "the last of many faults", many[len(many)-1].Error(), "p.yaml:104:1: 50 more faults from here on")
}
