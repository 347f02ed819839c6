package policy

import (
	"fmt"
	"testing"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

const everyKind = `
version: 1
limits:
  month:   {quota: month, max: 5000, label: calls}
  burst:   {bucket: 1s, max: 10, burst: 20}
  sliding: {window: 500ms, max: 2.5}
  trial:   {quota: never, max: 5}
  seats:   {gauge: true, max: 3}
  streams: {in_flight: true, max: 4}
  open:    {quota: day, max: unlimited}
  hidden:  {quota: day, max: 1, shadow: true}
plans: {free: {}}
routes:
  /all: {charge: {month: 1, burst: 1, sliding: 1, trial: 1, seats: 1, streams: 1, open: 1, hidden: 1}}
  /two: {charge: {month: 1, burst: 1}}
  /public: public
`

func TestAnIndependentParserReadsTheIETFFields(t *testing.T) {
	s := newStage(t, everyKind, "free", "GET /all").used("month", "4879.5").used("burst", "12").resetsIn("burst", 1200*time.Millisecond).headers()
	for name, want := range map[string][]string{
		"ratelimit-policy": {"month q=5000 w=2678400", "burst q=10 w=1", "sliding q=5 w=1", "trial q=5", "seats q=3", `streams q=4 qu="concurrent-requests"`},
		"ratelimit":        {"month r=120 t=43200", "burst r=8 t=1", "sliding r=2 t=0", "trial r=5", "seats r=3", "streams r=4"},
	} {
		members, err := httpsfv.UnmarshalList([]string{s.header(name)})
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, member := range members {
			item := member.(httpsfv.Item)
			line := item.Value.(string)
			for _, key := range item.Params.Names() {
				value, _ := item.Params.Get(key)
				line += fmt.Sprintf(" %s=%#v", key, value)
			}
			got = append(got, line)
		}
		same(t, name, got, want)
	}
}

func TestTheDefaultRefusalIsAProblemDocument(t *testing.T) {
	newStage(t, everyKind+"responses: {headers: none}", "free", "GET /two").exceed(12*time.Hour, "month", "burst").want(
		"429 application/problem+json", "retry-after: 43200",
		`{"type":"https://iana.org/assignments/http-problem-types#quota-exceeded","title":"Quota exceeded","status":429,"code":"limit_exceeded",`+
			`"detail":"This request would exceed the calls limit of 5,000.","violated-policies":["month","burst"]}`)
}

func TestRetryAfter(t *testing.T) {
	for _, test := range []struct {
		mode string
		wait time.Duration
		want string
	}{
		{"seconds", 1200 * time.Millisecond, "2"},
		{"seconds", 100 * time.Millisecond, "1"},
		{"seconds", time.Microsecond, "1"},
		{"seconds", 2 * time.Second, "2"},
		{"seconds", 0, ""},
		// Now is half a second past noon.
		{"date", 500 * time.Millisecond, "Sun, 31 Jan 2027 12:00:01 GMT"},
		{"date", 600 * time.Millisecond, "Sun, 31 Jan 2027 12:00:02 GMT"},
		{"date", 0, ""},
		{"off", time.Second, ""},
	} {
		s := newStage(t, everyKind+"responses: {retry_after: "+test.mode+"}", "free", "GET /two")
		s.facts.NowUS += 500_000
		same(t, fmt.Sprint(test.mode, " ", test.wait), s.exceed(test.wait, "burst", "month").header("retry-after"), test.want)
	}
}

func TestRefusalsLayer(t *testing.T) {
	s := newStage(t, `
version: 1
limits:
  plain: {quota: day, max: 1}
  own:
    quota: day
    max: 1
    error:
      code: own
      message: "Own: {message}"
      not_in_plan: {status: 402}
      too_large: {code: own_huge}
plans: {free: {}}
responses:
  headers: none
  error:
    body: ["{status}", "{code}", "{message}"]
    exceeded: {status: 420, code: slow_down, message: "Wait {retry_after} s."}
    bad_request: {status: 422, content_type: application/vnd.api+json}
    suspended: blocked
`, "free", "GET /")
	tooLarge := render.Refusal{Cause: render.TooLarge, Cost: 1500 * amount.One}
	const json, vendor = " application/json", " application/vnd.api+json"
	s.exceed(time.Second, "plain").want("420"+json, "retry-after: 1", `[420,"slow_down","Wait 1 s."]`)
	s.exceed(0, "own", "plain").want("420"+json, `[420,"own","Own: This request would exceed the own limit of 1."]`)
	s.refuse(tooLarge, "plain").want("420"+json, `[420,"slow_down","This request costs 1,500, more than the whole plain limit of 1. Waiting will not help."]`)
	s.refuse(tooLarge, "own").want("420"+json, `[420,"own_huge","This request costs 1,500, more than the whole own limit of 1. Waiting will not help."]`)
	s.refuse(render.Refusal{Cause: render.NotInPlan}, "plain").want("403"+json, `[403,"not_in_plan","Your plan does not include plain."]`)
	s.refuse(render.Refusal{Cause: render.NotInPlan}, "own").want("402"+json, `[402,"not_in_plan","Your plan does not include own."]`)
	s.refuse(render.Refusal{Cause: render.Suspended}).want("403"+json, `[403,"blocked","The account is suspended."]`)
	s.refuse(render.Refusal{Cause: render.BadRequest, Status: 400, Code: "a", Message: "b"}).want("422"+vendor, `[422,"a","b"]`)
	s.refuse(render.Refusal{Cause: render.BadRequest, Status: 413, Code: "a", Message: "b"}).want("413"+vendor, `[413,"a","b"]`)
}

func TestPlaceholders(t *testing.T) {
	for template, want := range map[string]string{
		`["{account}", "{plan}", "{key}", "{key.team}", "{key.none}", "{route}"]`:      `["acme","free","key_00000000000000ab","a\"b",null,"/all"]`,
		`["{limit}", "{label}", "{cap}", "{burst.window}", "{cost}", "{status_text}"]`: `["month","calls","hard",1,1,"Too Many Requests"]`,
		`["{used}", "{used|floor}", "{used|ceil}", "{used|grouped}"]`:                  `[1234.5,1234,1235,"1,234.5"]`,
		`["{used|text}", "{ used | floor | text }", "{used} ", "{burst.burst}"]`:       `["1234.5","1234","1234.5 ",20]`,
		`["{open.max}", "max {open.max}", "{trial.reset}", "at {trial.reset}"]`:        `[null,"max unlimited",null,"at "]`,
		`["{now}", "{now|iso_ms}", "{now|unix}", "{now|unix_ms}"]`:                     `["2027-01-31T12:00:00Z","2027-01-31T12:00:00.000Z",1801396800,1801396800000]`,
		`["{reset|iso}", "{reset|iso_ms}", "{reset|seconds}", "{reset|http}"]`:         `["2027-01-31T12:00:02Z","2027-01-31T12:00:01.001Z",2,"Sun, 31 Jan 2027 12:00:02 GMT"]`,
		`[1, -2.5, True, ~, "1", "true", no, 007, "", "{{a}}", {"{b}": [ ]}]`:          `[1,-2.5,true,null,"1","true","no","007","","{a}",{"{b}":[]}]`,
		`["\"\\\n{plan}\t"]`: `["\"\\\nfree\t"]`,
	} {
		s := newStage(t, everyKind+"responses: {error: {body: "+template+"}}", "free", "GET /all").used("month", "1234.5").resetsIn("month", time.Second+time.Microsecond)
		s.facts.KeyID, s.facts.Labels = 0xab, [][2]string{{"team", `a"b`}}
		same(t, template, string(s.exceed(0, "month").reply.Body), want)
	}
}

func TestHeaderSets(t *testing.T) {
	stage := func(headers, request string) *stage {
		return newStage(t, everyKind+"responses:\n  retry_after: off\n  headers: "+headers, "free", request).used("month", "4000").used("burst", "10")
	}
	const name = `fields: {X-Of: "{limit}"}`
	stage("{"+name+"}", "GET /two").headers().want("x-of: month")
	stage("{"+name+"}", "GET /two").used("burst", "19").headers().want("x-of: burst")
	same(t, "the limit that refused", stage("{"+name+"}", "GET /two").exceed(0, "burst").header("x-of"), "burst")
	stage("{show: first, limits: [open, hidden, seats, burst, month], "+name+"}", "GET /two").headers().want("x-of: burst")
	stage("{show: list, limits: [open, seats, hidden, month], always: true, "+name+"}", "GET /two").headers().want("x-of: seats, month")
	stage("{always: true, "+name+"}", "GET /public").headers().want()
	stage(`{show: each, fields: {"X-{limit}": "{used}"}}`, "GET /two").headers().want("x-month: 4000", "x-burst: 10")
	stage(`{fields: {X-Seats: "{seats.remaining}", X-Open: "{open.remaining}"}}`, "GET /two").headers().want("x-seats: 3")
	stage("{preset: x-ratelimit, limits: [trial]}", "GET /all").headers().want("x-ratelimit-limit: 5", "x-ratelimit-remaining: 5")
	stage(`[{limits: [month]}, {preset: x-ratelimit, fields: {X-RateLimit-Limit: off, x-ratelimit-reset: "{reset|seconds}"}}]`, "GET /two").headers().want(
		`ratelimit-policy: "month";q=5000;w=2678400`, `ratelimit: "month";r=1000;t=43200`, "x-ratelimit-remaining: 1000", "x-ratelimit-reset: 43200")
}

func TestABrowserCanReadTheHeaders(t *testing.T) {
	s := newStage(t, everyKind, "free", "GET /two")
	s.facts.Origin = "https://app.example"
	same(t, "forwarded", s.headers().reply.Headers[2:], [][2]string{{"access-control-expose-headers", "ratelimit-policy, ratelimit"}})
	same(t, "refused", s.exceed(time.Second, "burst").reply.Headers[3:6], [][2]string{
		{"access-control-expose-headers", "ratelimit-policy, ratelimit, retry-after"},
		{"access-control-allow-origin", "https://app.example"}, {"vary", "Origin"},
	})
}
