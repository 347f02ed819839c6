package render_test

import (
	"testing"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

const nowUS = 1e15

// oneHeader renders a header for one limit, in a refusal if there is one.
func oneHeader(t *testing.T, value *edgev1.Template, limit *edgev1.Limit, meter render.Meter, why *render.Refusal) string {
	t.Helper()
	policy := withHeaders(&edgev1.HeaderSet{Limits: []uint32{0}, Headers: []*edgev1.HeaderTemplate{{Name: "field", Value: value}}})
	limit.Name, meter.Known, meter.Charged = "a", true, true
	policy.Limits[0] = limit
	var reply render.Reply
	if facts := (&render.Facts{NowUS: nowUS, Meters: []render.Meter{meter}}); why == nil {
		mustNew(t, policy).Headers(facts, &reply)
	} else {
		mustNew(t, policy).Refuse(facts, why, &reply)
	}
	return reply.Headers[0][1]
}

func TestARateIsStatedInWholeNumbers(t *testing.T) {
	const ms, one = time.Millisecond, amount.One
	current := template(&edgev1.TemplatePart{Fact: edgev1.Fact_FACT_IETF10_POLICY})
	earlier := template(
		&edgev1.TemplatePart{Fact: edgev1.Fact_FACT_MAX, Notation: edgev1.Notation_NOTATION_FLOOR},
		&edgev1.TemplatePart{Literal: ";w=", Fact: edgev1.Fact_FACT_WINDOW},
	)
	for _, test := range []struct {
		span time.Duration
		most amount.Amount
		want string
	}{
		{100 * ms, 5 * one, "50;w=1"},
		{1500 * ms, 5 * one, "10;w=3"},
		{700 * ms, one, "10;w=7"},
		{333 * ms, 5 * one, "15;w=1"},
		{90500 * ms, 1000 * one, "1005;w=91"},
		{time.Minute, 3 * one, "3;w=60"},
		{time.Second, one / 4, "1;w=4"},
		{100 * ms, 0, "0;w=1"},
	} {
		for _, kind := range []edgev1.Kind{edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_WINDOW} {
			for value, want := range map[*edgev1.Template]string{current: `"a";q=` + test.want, earlier: test.want} {
				limit := &edgev1.Limit{Kind: kind, SpanUs: test.span.Microseconds()}
				if got := oneHeader(t, value, limit, render.Meter{Max: test.most}, nil); got != want {
					t.Errorf("%v in %v: got %s, want %s", test.most, test.span, got, want)
				}
			}
		}
	}
}

func TestResetIsTheWaitForMore(t *testing.T) {
	const bucket, window, quota = edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_WINDOW, edgev1.Kind_KIND_QUOTA
	refusal := func(cause render.Cause, seconds int64, limits ...int) *render.Refusal {
		return &render.Refusal{Cause: cause, RetryInUS: seconds * 1e6, Limits: limits}
	}
	// Each limit allows 3 a minute.
	for name, test := range map[string]struct {
		kind           edgev1.Kind
		tenths, resets int64
		why            *render.Refusal
		want           string
	}{
		"a full bucket":              {bucket, 0, 0, nil, "r=3;t=0"},
		"a bucket in use":            {bucket, 15, 30, nil, "r=1;t=10"},
		"a bucket just emptied":      {bucket, 30, 60, nil, "r=0;t=20"},
		"a bucket in debt":           {bucket, 50, 100, nil, "r=0;t=60"},
		"an empty bucket refuses":    {bucket, 30, 60, refusal(render.Exceeded, 20, 0), "r=0;t=20"},
		"it refuses a cost of 3":     {bucket, 20, 40, refusal(render.Exceeded, 40, 0), "r=1;t=40"},
		"it refuses beside a quota":  {bucket, 30, 60, refusal(render.Exceeded, 900, 1, 0), "r=0;t=20"},
		"another limit refuses":      {bucket, 10, 20, refusal(render.Exceeded, 5, 1), "r=2;t=20"},
		"waiting will not help":      {bucket, 30, 60, refusal(render.TooLarge, 0, 0), "r=0;t=20"},
		"a window needs two to go":   {window, 30, 5, refusal(render.Exceeded, 45, 0), "r=0;t=45"},
		"a quota is only reserved":   {quota, 30, 50, refusal(render.Reserved, 2, 0), "r=0;t=2"},
		"it is reserved, and second": {quota, 30, 50, refusal(render.Exceeded, 9, 1, 0), "r=0;t=9"},
	} {
		most, used := 3*amount.One, amount.Amount(test.tenths)*amount.One/10
		meter := render.Meter{Max: most, Capacity: most, Used: used, Remaining: max(most-used, 0), ResetUS: nowUS + test.resets*1e6}
		state := template(&edgev1.TemplatePart{Fact: edgev1.Fact_FACT_IETF10_STATE})
		if got := oneHeader(t, state, &edgev1.Limit{Kind: test.kind, SpanUs: 60e6}, meter, test.why); got != `"a";`+test.want {
			t.Errorf("%s: got %s, want %s", name, got, test.want)
		}
	}
}
