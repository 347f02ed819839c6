package policy

import (
	"fmt"
	"slices"
	"testing"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

// maxima spells each plan as "name: max ...", with -0.000001 for unlimited.
func maxima(policy *edgev1.Policy) []string {
	var lines []string
	for _, plan := range policy.Plans {
		line := plan.Name + ":"
		for _, given := range plan.Terms {
			line += " " + amount.Amount(given.Max).String()
			if given.Per == edgev1.Per_PER_KEY {
				line += "/key"
			}
		}
		lines = append(lines, line)
	}
	return lines
}

func TestRouting(t *testing.T) {
	source := example(t, "routing")
	policy := mustLoad(t, source)
	same(t, "plans", maxima(policy), []string{"free: 10000 60", "starter: 100000 60", "scale: 5000000 60"})
	same(t, "overage", policy.Plans[2].Terms[0].Overage, &edgev1.Overage{Price: 400_000, Per: 1000e6, Currency: "EUR"})

	newStage(t, source, "free", "GET /v1/geocode/autocomplete").used("units", "0.1").headers().want(
		`ratelimit-policy: "units";q=10000;w=2592000`, `ratelimit: "units";r=9999;t=2592000`)
	newStage(t, source, "free", "POST /v1/route").used("units", "10000").exceed(30*day, "units").want(
		"429 application/json", `ratelimit-policy: "units";q=10000;w=2592000`, `ratelimit: "units";r=0;t=2592000`, "retry-after: 2592000",
		`{"error":"quota_exhausted","message":"This request would exceed the units limit of 10,000."}`)

	perIP := newStage(t, source, "free", "GET /v1/tiles-token").used("tokens_ip", "60").resetsIn("tokens_ip", time.Minute)
	perIP.facts.Meters[0].Known = false
	perIP.exceed(time.Second, "tokens_ip").want(
		"429 application/json", `ratelimit-policy: "tokens_ip";q=60;w=60`, `ratelimit: "tokens_ip";r=0;t=1`, "retry-after: 1",
		`{"error":"rate_limited","message":"This request would exceed the tokens_ip limit of 60."}`)

	matrix := newStage(t, source, "free", "POST /v1/matrix").anonymous()
	matrix.refuse(render.Refusal{Cause: render.BadRequest, Status: 400, Code: "matrix_too_large", Message: "a <= b"}).want(
		"400 application/json", `{"error":"matrix_too_large","message":"a <= b"}`)
	matrix.refuse(render.Refusal{Cause: render.Unauthenticated}).want(
		"401 application/json", `www-authenticate: Bearer realm="API"`, `{"error":"unauthenticated","message":"The request has no valid credential."}`)
}

func TestMaps(t *testing.T) {
	source := example(t, "maps")
	headers := func(tiles, places int) []string {
		return []string{
			"x-ratelimit-tiles-limit: 2000", fmt.Sprint("x-ratelimit-tiles-remaining: ", tiles), "x-ratelimit-tiles-reset: 2027-02-01T00:00:00.000Z",
			"x-ratelimit-places-limit: 1000", fmt.Sprint("x-ratelimit-places-remaining: ", places), "x-ratelimit-places-reset: 2027-02-01T00:00:00.000Z",
		}
	}
	newStage(t, source, "free", "GET /v1/tiles/1/2/3.png").used("tiles", "1").headers().want(headers(1999, 1000)...)
	newStage(t, source, "free", "GET /v1/places").used("places", "1").headers().want(headers(2000, 999)...)
	newStage(t, source, "paid", "GET /v1/tiles/1/2/3.png").used("tiles", "5000").headers().want()

	newStage(t, source, "free", "GET /v1/tiles/1/2/3.png").used("tiles", "2000").exceed(12*time.Hour, "tiles").want(slices.Concat(
		[]string{"429 application/json"}, headers(0, 1000), []string{"retry-after: 43200",
			`{"error":"Rate limit exceeded","message":"You have used your 2,000 tile requests for today. ` +
				`The count resets at 2027-02-01T00:00:00.000Z. Upgrade to the paid plan to lift the limit.",` +
				`"endpoint":"tiles","limit":2000,"reset":"2027-02-01T00:00:00.000Z"}`})...)

	newStage(t, source, "free", "GET /v1/rate-limit/usage").used("tiles", "150").used("places", "20").usage().want(slices.Concat(
		[]string{"200 application/json"}, headers(1850, 980), []string{
			`{"organizationId":"acme","usage":{"tiles":{"limit":2000,"current":150,"remaining":1850},` +
				`"places":{"limit":1000,"current":20,"remaining":980},"resetAt":1801440000000}}`})...)
	newStage(t, source, "paid", "GET /v1/rate-limit/usage").used("tiles", "5000").usage().want("200 application/json",
		`{"organizationId":"acme","usage":{"tiles":{"limit":null,"current":5000,"remaining":null},`+
			`"places":{"limit":null,"current":0,"remaining":null},"resetAt":1801440000000}}`)
}

func TestWeather(t *testing.T) {
	source := example(t, "weather")
	same(t, "plans", maxima(mustLoad(t, source)), []string{
		"free: 1000/key 100/key 0/key 0", "starter: 25000/key 10000/key 1000/key 500",
		"pro: 250000/key 100000/key 25000/key 10000", "enterprise: 250000/key 100000/key 25000/key 10000",
	})
	const limit, reset = "x-ratelimit-limit: 1000", "x-ratelimit-reset: 1801440000"
	body := func(code, message, dimension string) string {
		return fmt.Sprintf(`{"error":{"code":%q,"message":%q,"details":{"dimension":%q},"request_id":"req-1"},`+
			`"meta":{"request_id":"req-1","generated_at":"2027-01-31T12:00:00.000Z"}}`, code, message, dimension)
	}
	newStage(t, source, "free", "GET /v1/weather/timeline").used("requests", "1").used("timeline_items", "99").headers().want(limit, "x-ratelimit-remaining: 999", reset)
	newStage(t, source, "free", "GET /v1/other").used("requests", "1200").headers().want(limit, "x-ratelimit-remaining: 0", reset)

	newStage(t, source, "free", "GET /v1/weather/route").refuse(render.Refusal{Cause: render.NotInPlan}, "route_calls").want(
		"402 application/json", limit, "x-ratelimit-remaining: 1000", reset,
		body("billing_limit_reached", "Your plan does not include route_calls.", "route_calls"))
	newStage(t, source, "free", "GET /v1/weather/timeline").used("requests", "7").used("timeline_items", "120").exceed(12*time.Hour, "timeline_items").want(
		"429 application/json", limit, "x-ratelimit-remaining: 993", reset,
		body("rate_limit_exceeded", "This request would exceed the timeline_items limit of 100.", "timeline_items"))

	usage := newStage(t, source, "free", "GET /v1/usage").used("requests", "7").used("timeline_items", "120")
	usage.facts.Labels = [][2]string{{"team", "a"}, {"environment", "test"}}
	usage.usage().want("200 application/json", limit, "x-ratelimit-remaining: 993", reset,
		`{"plan":"free","environment":"test","period":{"start":"2027-01-01T00:00:00.000Z","end":"2027-02-01T00:00:00.000Z"},"usage":{`+
			`"requests":{"limit":1000,"used":7,"remaining":993},"timeline_items":{"limit":100,"used":120,"remaining":0},`+
			`"route_calls":{"limit":0,"used":0,"remaining":0},"active_watches":{"limit":0,"used":0,"remaining":0}}}`)
}

func TestJobs(t *testing.T) {
	source := example(t, "jobs")
	const budgets = " 1 10 60 60/key 10 30/key 10"
	same(t, "plans", maxima(mustLoad(t, source)), []string{
		"free: 60 1 200/key" + budgets, "developer: 600 4 5000/key" + budgets, "growth: 1800 16 50000/key" + budgets, "enterprise: 1800 16 50000" + budgets,
	})
	for request, want := range map[string][2]string{
		"POST /v1/client/jobs":                     {"1", "POST /v1/client/jobs"},
		"POST /v1/client/datasets/upload":          {"10", "POST /v1/client/datasets/upload"},
		"POST /v1/client/seals":                    {"60", "POST /v1/client/seals"},
		"GET /v1/client/jobs/7":                    {"60", "GET /v1/client/jobs/:id"},
		"POST /v1/client/agent/projects":           {"10", "POST /v1/client/agent/projects"},
		"POST /v1/client/agent/projects/7/plan":    {"10", "POST /v1/client/agent/projects"},
		"POST /v1/client/agent/projects/7/approve": {"10", "POST /v1/client/agent/projects"},
		"GET /v1/client/agent/projects/7/stream":   {"10", "POST /v1/client/agent/projects"},
		"GET /v1/client/evidence/7":                {"30", "GET /v1/client/evidence/:id"},
		"POST /v1/client/webhooks":                 {"10", "POST /v1/client/webhooks"},
		"GET /v1/client/datasets":                  {"600", "plan"},
	} {
		newStage(t, source, "developer", request).headers().want(
			"x-ratelimit-limit: "+want[0], "x-ratelimit-remaining: "+want[0], "x-ratelimit-reset: 1801396800", "x-ratelimit-route: "+want[1])
	}

	newStage(t, source, "free", "GET /v1/client/jobs/7").used("read_job", "59.5").resetsIn("read_job", 59500*time.Millisecond).exceed(500*time.Millisecond, "read_job").want(
		"429 application/json", "x-ratelimit-limit: 60", "x-ratelimit-remaining: 0", "x-ratelimit-reset: 1801396860", "x-ratelimit-route: GET /v1/client/jobs/:id",
		"retry-after: 1", `{"error_code":"RATE_LIMITED","message":"This request would exceed the GET /v1/client/jobs/:id limit of 60."}`)

	plan := []string{"429 application/json", "x-ratelimit-limit: 60", "x-ratelimit-remaining: 60", "x-ratelimit-reset: 1801396800", "x-ratelimit-route: plan"}
	batch := newStage(t, source, "free", "POST /v1/client/jobs/batch")
	hint := time.Duration(batch.policy.Limits[batch.index("concurrent_jobs")].RetryHintUs) * time.Microsecond
	batch.exceed(hint, "concurrent_jobs").want(slices.Concat(plan, []string{
		"retry-after: 2", `{"error_code":"RATE_LIMITED","message":"This request would exceed the concurrent_jobs limit of 1."}`})...)
	batch.refuse(render.Refusal{Cause: render.TooLarge, Cost: 3 * amount.One}, "concurrent_jobs").want(slices.Concat(plan, []string{
		`{"error_code":"RATE_LIMITED","message":"This request costs 3, more than the whole concurrent_jobs limit of 1. Waiting will not help."}`})...)
}

func TestSearch(t *testing.T) {
	source := example(t, "search")
	same(t, "plans", maxima(mustLoad(t, source)), []string{"free: 1 15000", "pro: 50 20000000"})
	s := newStage(t, source, "free", "GET /v1/search?q=a").
		used("per_second", "1").resetsIn("per_second", time.Second).used("monthly", "477").resetsIn("monthly", 1234567*time.Second)
	s.headers().want(
		"x-ratelimit-limit: 1, 15000", "x-ratelimit-policy: 1;w=1, 15000;w=2592000", "x-ratelimit-remaining: 0, 14523", "x-ratelimit-reset: 1, 1234567")
	for _, limit := range []string{"per_second", "monthly"} {
		s.exceed(time.Second, limit)
		same(t, limit, fmt.Sprint(s.reply.Status, " ", s.header("x-ratelimit-remaining")), "422 0, 14523")
	}
	idle := newStage(t, source, "free", "GET /v1/search").used("monthly", "15000").exceed(30*day, "monthly")
	same(t, "an empty window is still listed", idle.header("x-ratelimit-reset"), "0, 2592000")
}

func TestLLM(t *testing.T) {
	source := example(t, "llm")
	newStage(t, source, "free", "POST /v1/chat/completions").used("tokens", "300").used("streams", "2").exceed(time.Second, "streams").want(
		"429 application/json",
		`ratelimit-policy: "tokens";q=100000;w=2419200, "per_minute";q=60;w=60, "streams";q=2;qu="concurrent-requests"`,
		`ratelimit: "tokens";r=99700;t=2419200, "per_minute";r=60;t=0, "streams";r=0`, "retry-after: 1",
		`{"error":{"type":"limit_exceeded","message":"This request would exceed the streams limit of 2."}}`)
	newStage(t, source, "pro", "GET /v1/usage").used("tokens", "12.5").usage().want("200 application/json",
		`{"account":"acme","plan":"pro","limits":[`+
			`{"name":"tokens","max":50000000,"used":12.5,"remaining":49999987.5,"cap":"soft","start":"2027-01-31T12:00:00Z","reset":"2027-02-28T12:00:00Z"},`+
			`{"name":"per_minute","max":3000,"used":0,"remaining":3000,"cap":"hard","start":null,"reset":"2027-01-31T12:00:00Z"},`+
			`{"name":"streams","max":50,"used":0,"remaining":50,"cap":"hard","start":null,"reset":null}]}`)
}

func TestExamplesRenderWithoutAllocating(t *testing.T) {
	for _, name := range exampleNames {
		source := example(t, name)
		s := newStage(t, source, "free", "GET /")
		s.facts.Origin = "https://app.example"
		for i := range s.facts.Meters {
			s.facts.Meters[i].Known, s.facts.Meters[i].Charged = true, true
		}
		why := &render.Refusal{Limits: []int{0, 1}, Cost: 1234 * amount.One, RetryInUS: 1}
		same(t, name, testing.AllocsPerRun(10, func() {
			s.headers().usage()
			for why.Cause = range render.Unavailable + 1 {
				s.renderer.Refuse(&s.facts, why, &s.reply)
			}
		}), 0)
	}
}
