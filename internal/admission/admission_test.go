package admission_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/admission/admissiontest"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

const (
	quota, bucket, gauge = edgev1.Kind_KIND_QUOTA, edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_GAUGE
	key                  = owner.ID(77)
	now                  = time.Hour
)

func checked(t *testing.T, policy *edgev1.Policy, caller admission.Caller) *admission.Request {
	t.Helper()
	rules, err := admission.Compile(policy)
	if err != nil {
		t.Fatal(err)
	}
	r := &admission.Request{}
	r.Reset(rules)
	r.ReadHead([][2]string{{":method", "GET"}, {":path", "/"}})
	r.Route(rules, 0)
	caller.Plan = policy.Plans[0]
	r.Caller = caller
	r.Price()
	r.CheckAll(0)
	return r
}

// counter is every counter of a request.
type counter struct {
	level amount.Amount
	admission.Lease
	noRoom bool
}

func (c counter) Leased(check *admission.Check, lease *admission.Lease) bool {
	check.Level, *lease = c.level*amount.One, c.Lease
	return !c.noRoom
}

func (c counter) Local(*admission.Check) bool { return true }

func TestVerdicts(t *testing.T) {
	type lease = admission.Lease
	type when = admission.Conditions
	empty, covering := lease{Current: true}, lease{Current: true, Covers: true}
	recalling := lease{Current: true, Recalling: true, RecallingSince: now - 2*time.Second, AnsweredAt: now}
	outage := when{Down: true, FailedAt: now}
	for _, test := range []struct {
		name    string
		kind    edgev1.Kind
		deny    bool
		counter counter
		when    when
		want    admission.Decision
	}{
		{name: "a lease covers it", kind: quota, counter: counter{Lease: covering}},
		{name: "nothing is known", kind: quota, want: admission.Decision{Verdict: admission.NeedsUsage}},
		{name: "the lease has run out", kind: quota, counter: counter{Lease: empty}, want: admission.Decision{Verdict: admission.NeedsLease}},
		{name: "a spent quota", kind: quota, counter: counter{level: 10, Lease: empty}, want: admission.Decision{Verdict: admission.Refused}},
		{name: "a gauge that looked full", kind: gauge, counter: counter{level: 10, Lease: empty}, want: admission.Decision{Verdict: admission.NeedsLease}},
		{name: "an exhausted bucket", kind: bucket, counter: counter{Lease: lease{Current: true, Exhausted: true}}, want: admission.Decision{Verdict: admission.Refused}},
		{name: "a tentative rival", kind: quota, counter: counter{level: 10, Lease: lease{Current: true, Tentative: amount.One}}, want: admission.Decision{Verdict: admission.NeedsLease}},
		{name: "no room for its changes", kind: gauge, counter: counter{noRoom: true}, want: admission.Decision{Verdict: admission.Backlogged}},
		{name: "a quota's recall has failed", kind: quota, counter: counter{Lease: recalling}, when: when{Waited: 2 * time.Second}, want: admission.Decision{Verdict: admission.Unavailable}},
		{name: "a bucket's recall has failed", kind: bucket, counter: counter{Lease: recalling}, when: when{Waited: time.Second}, want: admission.Decision{Verdict: admission.Refused}},
		{name: "an outage under allow", kind: quota, when: outage, want: admission.Decision{Verdict: admission.PassedInOutage}},
		{name: "one counter's outage", kind: quota, counter: counter{Lease: lease{Cut: true}}, want: admission.Decision{Verdict: admission.PassedInOutage}},
		{name: "an outage under deny", kind: quota, deny: true, when: outage, want: admission.Decision{Verdict: admission.Unavailable}},
		{name: "a lease in an outage", kind: quota, deny: true, counter: counter{Lease: covering}, when: outage},
		{name: "an old failure", kind: quota, deny: true, counter: counter{Lease: empty}, when: when{Down: true}, want: admission.Decision{Verdict: admission.NeedsLease, RetryNow: true}},
	} {
		policy := admissiontest.Policy(admissiontest.Limit("it", test.kind, 10))
		policy.DenyOnOutage, test.when.Now = test.deny, now
		if got := checked(t, policy, admission.Caller{Owner: key}).Decide(test.counter, test.when); got != test.want {
			t.Errorf("%s: got %+v, want %+v", test.name, got, test.want)
		}
	}
}

func TestOwnersOfChecks(t *testing.T) {
	pooled, perKey := admissiontest.Limit("pooled", quota, 10), admissiontest.Limit("each", quota, 10)
	perKey.Base.Per = edgev1.Per_PER_KEY
	for name, test := range map[string]struct {
		caller admission.Caller
		want   []owner.ID
	}{
		"a key":            {admission.Caller{Owner: key}, []owner.ID{owner.Account, key}},
		"no key":           {admission.Caller{Owner: owner.Keyless}, []owner.ID{owner.Account, owner.Keyless}},
		"a key with a cap": {admission.Caller{Owner: key, KeyOverrides: []*edgev1.Override{{Limit: pooled.Id, Max: 1}}}, []owner.ID{owner.Account, key, key}},
	} {
		var got []owner.ID
		for _, c := range checked(t, admissiontest.Policy(pooled, perKey), test.caller).Checks {
			got = append(got, c.Owner)
		}
		if !slices.Equal(got, test.want) {
			t.Errorf("%s: the owners are %v, want %v", name, got, test.want)
		}
	}
}

func TestARefusalSpeaksOfTheLimitThatNoWaitWillOpen(t *testing.T) {
	r := checked(t, admissiontest.Policy(admissiontest.Limit("spent", quota, 10), admissiontest.Limit("absent", quota, 0)), admission.Caller{})
	why := r.Refusal(r.Decide(counter{level: 10, Lease: admission.Lease{Current: true}}, admission.Conditions{}).Verdict)
	if why == nil || why.Cause != render.NotInPlan || !slices.Equal(why.Limits, []int{1, 0}) || why.RetryInUS != 0 {
		t.Errorf("got %+v", why)
	}
}

func TestEndings(t *testing.T) {
	r := checked(t, admissiontest.Policy(admissiontest.Limit("seats", gauge, 10), admissiontest.Limit("slots", edgev1.Kind_KIND_IN_FLIGHT, 10)), admission.Caller{})
	if open := r.OpenChecks(); open != 2 {
		t.Fatalf("%d checks are open", open)
	}
	r.Response.Status = 200
	if seat, slot := r.Ending(&r.Checks[0]), r.Ending(&r.Checks[1]); !seat.Charged || !seat.Unnamed || slot.Ready {
		t.Errorf("at a success's headers: %+v and %+v", seat, slot)
	}
	r.Response = admission.Response{Status: 500, Complete: true}
	if seat, slot := r.Ending(&r.Checks[0]), r.Ending(&r.Checks[1]); !seat.Ready || seat.Charged || !slot.Ready || slot.Charged {
		t.Errorf("at a failure's end: %+v and %+v", seat, slot)
	}
}

func TestCompileRefusesWhatARequestWouldTripOver(t *testing.T) {
	for mention, spoil := range map[string]func(*edgev1.Policy){
		"newer filter":  func(p *edgev1.Policy) { p.Format = 99 },
		"no identity":   func(p *edgev1.Policy) { p.Identity = nil },
		"is incomplete": func(p *edgev1.Policy) { p.Limits[0].Zone = &edgev1.Zone{Changes: []int64{1}, Offsets: []int32{0}} },
		"incomplete":    func(p *edgev1.Policy) { p.Limits[0].SpanUs = 0 },
		"every limit":   func(p *edgev1.Policy) { p.Plans[0].Terms = nil },
		"default route": func(p *edgev1.Policy) { p.DefaultRoute = nil },
	} {
		policy := admissiontest.Policy(admissiontest.Limit("it", bucket, 10))
		spoil(policy)
		if _, err := admission.Compile(policy); err == nil || !strings.Contains(err.Error(), mention) {
			t.Errorf("got %v, want %q", err, mention)
		}
	}
}

func TestWhoseDeadlinePassed(t *testing.T) {
	const client, upstream = admission.ClientLeft, admission.UpstreamFailed
	for _, test := range []struct {
		timeouts string
		elapsed  time.Duration
		want     admission.Outcome
	}{
		{"", time.Hour, upstream},
		{"3600S", time.Second, upstream},
		{"1H", 53 * time.Minute, upstream},
		{"1M", time.Minute, client},
		{"5000m", 4399 * time.Millisecond, upstream},
		{"5000000u", 4400 * time.Millisecond, client},
		{"99999999n", 0, client},
		// A server might take each of these for a short timeout.
		{"1H 1H", 0, client},
		{"1H,1m", 0, client},
		{"+1H", 0, client},
		{"1h", 0, client},
		{"H", 0, client},
		{"000000001H", 0, client},
		{"4294968S", 0, client},
		{"99999999H", 0, client},
	} {
		for _, how := range []admission.Outcome{admission.Completed, admission.TimedOut} {
			r := checked(t, admissiontest.Policy(admissiontest.Limit("it", quota, 10)), admission.Caller{})
			grpc := [][2]string{{"content-type", "application/grpc"}}
			headers := slices.Clone(grpc)
			for timeout := range strings.FieldsSeq(test.timeouts) {
				headers = append(headers, [2]string{"grpc-timeout", timeout})
			}
			r.ReadHead(headers)
			if r.ReadResponseHead(200, grpc); how == admission.Completed {
				r.ReadResponseTrailers([][2]string{{"grpc-status", "4"}})
			}
			r.Response.Elapsed = test.elapsed
			if r.EndResponse(how); r.Outcome() != test.want {
				t.Errorf("%q, %v after %v: got %v, want %v", test.timeouts, how, test.elapsed, r.Outcome(), test.want)
			}
		}
	}
}

func TestARecallThatBringsNothingBack(t *testing.T) {
	held := counter{Lease: admission.Lease{Current: true, Recalling: true, RecallingSince: now - 2*time.Second, AnsweredAt: now}}
	one := admissiontest.Policy(admissiontest.Limit("it", quota, 10)).DefaultRoute.Charges[0].Cost
	// It is another route that reserves, and the request's own has a plain cost.
	reserving := func(charge *edgev1.Charge) func(*edgev1.Policy) {
		return func(p *edgev1.Policy) {
			p.Routes = []*edgev1.Route{{Name: "/other", Path: "/other", Access: edgev1.Access_ACCESS_AUTHENTICATED, Charges: []*edgev1.Charge{charge}}}
		}
	}
	for name, test := range map[string]struct {
		kind   edgev1.Kind
		edit   func(*edgev1.Policy)
		waited time.Duration
		cause  render.Cause
		retry  time.Duration
	}{
		"a reserve":          {quota, reserving(&edgev1.Charge{Cost: one, Final: one}), 2 * time.Second, render.Reserved, 2 * time.Second},
		"a bucket's reserve": {bucket, reserving(&edgev1.Charge{Cost: one, Final: one}), time.Second / 2, render.Reserved, 2 * time.Second},
		"a priced outcome":   {quota, reserving(&edgev1.Charge{Cost: one, ClientLeft: &edgev1.OutcomePrice{}}), 2 * time.Second, render.Reserved, 2 * time.Second},
		"charged on success": {quota, func(p *edgev1.Policy) { p.Limits[0].OnSuccess = true }, 2 * time.Second, render.Reserved, 2 * time.Second},
		"no reserve":         {quota, reserving(&edgev1.Charge{Final: one}), 2 * time.Second, render.Unavailable, time.Second},
		"a plain cost":       {quota, reserving(&edgev1.Charge{Cost: one}), 2 * time.Second, render.Unavailable, time.Second},
	} {
		policy := admissiontest.Policy(admissiontest.Limit("it", test.kind, 10))
		test.edit(policy)
		r := checked(t, policy, admission.Caller{Owner: key})
		if early := r.Decide(held, admission.Conditions{Now: now, Waited: test.waited - 1}); !early.Waits() {
			t.Errorf("%s: got %+v before the recall had its time", name, early)
		}
		why := r.Refusal(r.Decide(held, admission.Conditions{Now: now, Waited: test.waited}).Verdict)
		if why == nil || why.Cause != test.cause || why.RetryInUS != test.retry.Microseconds() {
			t.Errorf("%s: got %+v", name, why)
		}
	}
}

// A maximum of 100, with 1,300 used before 200 credits were bought.
func TestEarlierOverageIsNoPartOfTheMaximum(t *testing.T) {
	r := checked(t, admissiontest.Policy(admissiontest.Limit("it", quota, 100)), admission.Caller{})
	c := &r.Checks[0]
	c.Level, c.Granted, c.Uncovered = -100*amount.One, 1400*amount.One, 1200*amount.One
	var facts render.Facts
	r.ReadMeters()
	r.ReadFacts(&facts)
	if m := facts.Meters[0]; m.Used != 1300*amount.One || m.Max != 300*amount.One || m.Remaining != 200*amount.One {
		t.Errorf("got %v of %v with %v remaining, want 1300 of 300 with 200", m.Used, m.Max, m.Remaining)
	}
}
