package render_test

import (
	"encoding/json"
	"math"
	"slices"
	"strings"
	"testing"
	"unicode"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

// What policy files render is tested with the loader, in controlplane/internal/policy.

func mustNew(tb testing.TB, policy *edgev1.Policy) *render.Renderer {
	tb.Helper()
	renderer, err := render.New(policy)
	if err != nil {
		tb.Fatal(err)
	}
	return renderer
}

func template(parts ...*edgev1.TemplatePart) *edgev1.Template { return &edgev1.Template{Parts: parts} }

func withHeaders(set *edgev1.HeaderSet) *edgev1.Policy {
	return &edgev1.Policy{
		Limits:    []*edgev1.Limit{{Name: "units", Kind: edgev1.Kind_KIND_QUOTA}, {Name: "rate", Kind: edgev1.Kind_KIND_BUCKET, SpanUs: 1e6}},
		Responses: &edgev1.Responses{HeaderSets: []*edgev1.HeaderSet{set}},
	}
}

func TestAnEmptyPolicyHasEveryReply(t *testing.T) {
	renderer := mustNew(t, &edgev1.Policy{})
	var reply render.Reply
	for cause, want := range []int{429, 403, 429, 401, 403, 400, 404, 503} {
		renderer.Refuse(&render.Facts{}, &render.Refusal{Cause: render.Cause(cause)}, &reply)
		var problem struct {
			Status              int
			Title, Code, Detail string
		}
		err := json.Unmarshal(reply.Body, &problem)
		if err != nil || reply.Status != want || problem.Status != want || slices.Contains([]string{problem.Title, problem.Code, problem.Detail}, "") {
			t.Errorf("cause %d: %d %s, %v", cause, reply.Status, reply.Body, err)
		}
	}
	const unavailable = `{"type":"about:blank","title":"Service Unavailable","status":503,"code":"unavailable","detail":"No policy yet."}`
	renderer.Refuse(&render.Facts{}, &render.Refusal{Cause: render.Unavailable, Message: "No policy yet.", RetryInUS: 1}, &reply)
	if string(reply.Body) != unavailable || reply.Headers[0] != [2]string{"retry-after", "1"} {
		t.Errorf("got %v %s", reply.Headers, reply.Body)
	}
	if renderer.Usage(&render.Facts{Account: "a"}, &reply); string(reply.Body) != `{"account":"a","plan":null,"limits":[]}` {
		t.Errorf("got %s", reply.Body)
	}
	if renderer.Headers(&render.Facts{Origin: "https://a.example"}, &reply); reply.Status != 0 || len(reply.Headers)+len(reply.Body) != 0 {
		t.Errorf("a reused reply has %+v left in it", reply)
	}
}

func TestNewRefusesMalformedResponses(t *testing.T) {
	named := func(name string) *edgev1.HeaderSet {
		return &edgev1.HeaderSet{Headers: []*edgev1.HeaderTemplate{{Name: name}}}
	}
	for name, policy := range map[string]*edgev1.Policy{
		"a set's limit":      withHeaders(&edgev1.HeaderSet{Limits: []uint32{2}}),
		"no set":             withHeaders(nil),
		"no header":          withHeaders(&edgev1.HeaderSet{Headers: []*edgev1.HeaderTemplate{nil}}),
		"a line break":       withHeaders(named("a\r\nb")),
		"a pseudo-header":    withHeaders(named(":status")),
		"no limit":           {Limits: []*edgev1.Limit{nil}},
		"a template's limit": {Responses: &edgev1.Responses{Usage: template(&edgev1.TemplatePart{Limit: 1})}},
		"a status":           {Responses: &edgev1.Responses{Refusals: []*edgev1.RefusalRule{{Status: 99}}}},
	} {
		if _, err := render.New(policy); err == nil {
			t.Errorf("%s: no error", name)
		}
	}
}

func TestShown(t *testing.T) {
	policy := withHeaders(&edgev1.HeaderSet{Limits: []uint32{1, 0}, Always: true})
	policy.Routes = []*edgev1.Route{{Charges: []*edgev1.Charge{{Limit: 0}}}, {Access: edgev1.Access_ACCESS_PUBLIC}}
	renderer := mustNew(t, policy)
	for route, want := range map[int][]int{-1: nil, 0: {1}, 1: nil, 2: {0, 1}, 3: nil} {
		if got := renderer.Shown(route); !slices.Equal(got, want) {
			t.Errorf("route %d: got %v, want %v", route, got, want)
		}
	}
}

func TestKeyID(t *testing.T) {
	const text = "key_00ab000000000001"
	if id, ok := render.ParseKeyID(text); id != 0x00ab000000000001 || !ok || render.KeyID(id) != text {
		t.Errorf("got %#x, %t", id, ok)
	}
	for _, bad := range []string{"", text[4:], text[:18], text + "00", "key_00ab00000000000g"} {
		if _, ok := render.ParseKeyID(bad); ok {
			t.Errorf("%q was read", bad)
		}
	}
}

func TestAnyFactsGiveJSONAndCleanHeaders(t *testing.T) {
	figures := rapid.OneOf(rapid.Int64(), rapid.SampledFrom([]int64{-1, 0, math.MinInt64, math.MaxInt64}))
	meters := rapid.Custom(func(t *rapid.T) render.Meter {
		figure := func(name string) amount.Amount { return amount.Amount(figures.Draw(t, name)) }
		return render.Meter{
			Known: true, Charged: true, Max: figure("max"), Capacity: figure("capacity"), Used: figure("used"), Remaining: figure("remaining"),
			StartUS: figures.Draw(t, "start"), ResetUS: figures.Draw(t, "reset"),
		}
	})
	seeded.Check(t, func(t *rapid.T) {
		notation := edgev1.Notation(rapid.Int32Range(0, 9).Draw(t, "notation"))
		set := &edgev1.HeaderSet{Limits: []uint32{0, 1}, Pick: edgev1.Pick(rapid.Int32Range(0, 3).Draw(t, "pick"))}
		body := template(&edgev1.TemplatePart{Literal: `["`})
		for fact := range edgev1.Fact_FACT_IETF10_STATE + 2 {
			inText := &edgev1.TemplatePart{Fact: fact + 1, Notation: notation}
			set.Headers = append(set.Headers, &edgev1.HeaderTemplate{Name: "a", Value: template(inText)})
			body.Parts = append(body.Parts, inText,
				&edgev1.TemplatePart{Literal: `",`, Fact: fact + 1, Notation: notation, Typed: true}, &edgev1.TemplatePart{Literal: `,"`})
		}
		body.Parts = append(body.Parts, &edgev1.TemplatePart{Literal: `"]`})
		policy := withHeaders(set)
		policy.Responses.Refusals = []*edgev1.RefusalRule{{Body: body}}
		renderer, err := render.New(policy)
		if err != nil {
			t.Fatal(err)
		}

		text := string(rapid.SliceOf(rapid.SampledFrom([]byte("a \"\\\r\n\x00\x7f\xc2\x85\xff"))).Draw(t, "text"))
		facts := &render.Facts{NowUS: figures.Draw(t, "now"), Account: text, Origin: text, Meters: rapid.SliceOfN(meters, 0, 3).Draw(t, "meters")}
		why := &render.Refusal{
			Cause: render.Cause(rapid.IntRange(0, 9).Draw(t, "cause")), Limits: rapid.SliceOf(rapid.IntRange(-2, 3)).Draw(t, "limits"),
			Cost: amount.Amount(figures.Draw(t, "cost")), RetryInUS: figures.Draw(t, "wait"), Code: text, Message: text,
		}
		var reply render.Reply
		if renderer.Refuse(facts, why, &reply); !json.Valid(reply.Body) {
			t.Fatalf("not JSON: %s", reply.Body)
		}
		for _, header := range reply.Headers {
			if strings.ContainsFunc(header[1], unicode.IsControl) {
				t.Fatalf("a control character in %q", header)
			}
		}
	})
}

func BenchmarkIETFHeaders(b *testing.B) {
	renderer := mustNew(b, withHeaders(&edgev1.HeaderSet{Limits: []uint32{0, 1}, Pick: edgev1.Pick_PICK_LIST, Headers: []*edgev1.HeaderTemplate{
		{Name: "ratelimit-policy", Value: template(&edgev1.TemplatePart{Fact: edgev1.Fact_FACT_IETF10_POLICY})},
		{Name: "ratelimit", Value: template(&edgev1.TemplatePart{Fact: edgev1.Fact_FACT_IETF10_STATE})},
	}}))
	facts := &render.Facts{NowUS: 1e15, Meters: []render.Meter{
		{Known: true, Charged: true, Max: 1e10, Capacity: 1e10, Remaining: 9e9, StartUS: 1e15 - 1e12, ResetUS: 1e15 + 1e12}, {},
	}}
	var reply render.Reply
	b.ReportAllocs()
	for b.Loop() {
		renderer.Headers(facts, &reply)
	}
}
