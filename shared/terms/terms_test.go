package terms_test

import (
	"slices"
	"testing"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

func TestCaps(t *testing.T) {
	const (
		one       = amount.One
		unlimited = terms.Unlimited
	)
	limit := &edgev1.Limit{Id: 7}
	set := func(maximum amount.Amount) []*edgev1.Override {
		return []*edgev1.Override{{Limit: 8, Max: 1}, {Limit: limit.Id, Max: int64(maximum)}}
	}
	onAccount := func(maximum amount.Amount) terms.Cap { return terms.Cap{Max: maximum, Capacity: maximum} }
	onKey := func(maximum amount.Amount) terms.Cap { return terms.Cap{Max: maximum, Capacity: maximum, OnKey: true} }
	perAccount := &edgev1.Terms{Max: 10, Per: edgev1.Per_PER_ACCOUNT}
	perKey := &edgev1.Terms{Max: 10, Per: edgev1.Per_PER_KEY}
	soft := &edgev1.Terms{Max: 10, Per: edgev1.Per_PER_ACCOUNT, Soft: true}
	bucket := &edgev1.Terms{Max: int64(60 * one), Burst: int64(10 * one), Per: edgev1.Per_PER_ACCOUNT}

	for _, test := range []struct {
		name         string
		plan         *edgev1.Terms
		account, key []*edgev1.Override
		keyless      bool
		want         []terms.Cap
	}{
		{name: "per account", plan: perAccount, want: []terms.Cap{onAccount(10)}},
		{
			name: "a scaled burst stops at what Redis can count", plan: &edgev1.Terms{Max: int64(10 * one), Burst: int64(50 * one)},
			account: set(1e9 * one), want: []terms.Cap{{Max: 1e9 * one, Capacity: terms.MaxRate}},
		},
		{name: "per key", plan: perKey, want: []terms.Cap{onKey(10)}},
		{name: "per key, for a caller without one", plan: perKey, keyless: true, want: []terms.Cap{onAccount(10)}},
		{name: "an account's override replaces the plan's", plan: perAccount, account: set(50), want: []terms.Cap{onAccount(50)}},
		{name: "an override of zero is not ignored", plan: perAccount, account: set(0), want: []terms.Cap{onAccount(0)}},
		{name: "an account's override holds for each key", plan: perKey, account: set(unlimited), want: []terms.Cap{onKey(unlimited)}},
		{name: "a key's override replaces both", plan: perKey, account: set(50), key: set(99), want: []terms.Cap{onKey(99)}},
		{name: "a key's override adds a cap", plan: perAccount, key: set(2), want: []terms.Cap{onAccount(10), onKey(2)}},
		{name: "an unlimited key is still bound by its account", plan: perAccount, key: set(unlimited), want: []terms.Cap{onAccount(10)}},
		{name: "a key's added cap is hard", plan: soft, key: set(2), want: []terms.Cap{{Max: 10, Capacity: 10, Soft: true}, onKey(2)}},
		{name: "an override of zero is hard", plan: soft, account: set(0), want: []terms.Cap{onAccount(0)}},
		{name: "a burst", plan: bucket, want: []terms.Cap{{Max: 60 * one, Capacity: 10 * one}}},
		{name: "a burst scales with its rate", plan: bucket, account: set(600 * one), want: []terms.Cap{{Max: 600 * one, Capacity: 100 * one}}},
		{name: "a burst still holds one request", plan: bucket, account: set(one), want: []terms.Cap{onAccount(one)}},
		{name: "an unlimited bucket has no burst", plan: bucket, account: set(unlimited), want: []terms.Cap{onAccount(unlimited)}},
	} {
		t.Run(test.name, func(t *testing.T) {
			caps, count := terms.Caps(limit, test.plan, terms.Caller{AccountOverrides: test.account, KeyOverrides: test.key, HasKey: !test.keyless})
			if !slices.Equal(caps[:count], test.want) {
				t.Errorf("got %+v, want %+v", caps[:count], test.want)
			}
		})
	}
}

func TestPlan(t *testing.T) {
	policy := &edgev1.Policy{Plans: []*edgev1.Plan{{Name: "free"}, {Name: "pro"}}}
	if terms.Plan(policy, "pro") != policy.Plans[1] || terms.Plan(policy, "Pro") != nil {
		t.Error("a plan is found by its exact name")
	}
}

// Ledgers store these ids, so the hash can never change.
func TestIDIsFNV1a(t *testing.T) {
	if got := terms.ID("foobar"); got != 0x85944171f73967e8 {
		t.Errorf("got %#x", got)
	}
}

func TestRefillTime(t *testing.T) {
	minute := &edgev1.Limit{SpanUs: time.Minute.Microseconds()}
	for _, c := range []struct {
		max, missing amount.Amount
		want         time.Duration
	}{
		{60 * amount.One, 3 * amount.One, 3 * time.Second},
		{7 * amount.One, amount.One, 8_571_428_572}, // Rounded up.
		{60 * amount.One, -amount.One, 0},
		{0, amount.One, 0},
		{1, amount.Max, 100 * 365 * 24 * time.Hour},
	} {
		if got := (terms.Cap{Max: c.max}).RefillTime(minute, c.missing); got != c.want {
			t.Errorf("%v at %v a minute takes %v, want %v", c.missing, c.max, got, c.want)
		}
	}
}
