package ledger

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	"github.com/allotproxy/allot/controlplane/internal/rates"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	// ratesTimeout is for all of one call's counters together.
	ratesTimeout = time.Second
	ratesWorkers = 16
)

// ErrRatesSplit is why a replica will not count rate limits.
var ErrRatesSplit = errors.New("another replica is serving this database and they do not share a Redis, " +
	"so each would allow the policy's rate limits in full: give every replica the same --redis, or run only one")

// The states of Ledger.claim.
const (
	claimUntried int32 = iota
	claimHeld
	claimRefused
)

// ClaimRates makes sure that, if the policy has fleet-wide rate limits, all
// replicas count them in one place. If not, it returns ErrRatesSplit, and this
// replica answers that those limits are unavailable.
func (l *Ledger) ClaimRates(ctx context.Context) error {
	policy, err := l.Policy(ctx)
	if err != nil {
		return err
	}
	return l.ClaimRatesFor(ctx, policy.Policy)
}

// ClaimRatesFor is ClaimRates for a policy that is about to be published.
func (l *Ledger) ClaimRatesFor(ctx context.Context, policy *edgev1.Policy) error {
	if !slices.ContainsFunc(policy.Limits, func(limit *edgev1.Limit) bool { return isRate(limit.Kind) && !limit.Local }) {
		l.claim.Store(claimUntried)
		return nil
	}
	switch held, err := l.DB.Claim(ctx, !l.SharedRates); {
	case err != nil:
		return err
	case !held:
		l.claim.Store(claimRefused)
		return ErrRatesSplit
	}
	l.claim.Store(claimHeld)
	return nil
}

// RatesSplit reports whether ClaimRates last returned ErrRatesSplit.
func (l *Ledger) RatesSplit() bool { return l.claim.Load() == claimRefused }

// eachRate runs work for count counters and returns the first failure. Only
// Redis is called in parallel: the memory store stays deterministic.
func (l *Ledger) eachRate(ctx context.Context, count int, work func(ctx context.Context, i int) error) (first error) {
	if !l.SharedRates {
		for i := range count {
			first = cmp.Or(first, work(ctx, i))
		}
		return first
	}
	ctx, cancel := context.WithTimeout(ctx, ratesTimeout)
	defer cancel()
	var group errgroup.Group
	group.SetLimit(ratesWorkers)
	for i := range count {
		group.Go(func() error { return work(ctx, i) })
	}
	return group.Wait()
}

func rateRequest(account string, limit *edgev1.Limit, key uint64, bound terms.Cap) rates.Request {
	return rates.Request{
		Account: account, Limit: limit.GetId(), Key: key, Kind: limit.GetKind(),
		Max: bound.Max, Capacity: bound.Capacity, Span: time.Duration(limit.GetSpanUs()) * time.Microsecond,
	}
}

// exchangeRates answers a call's reports of buckets, windows and in-flight
// limits. The ledger has committed by now, so a failure here is one lease's alone.
func (l *Ledger) exchangeRates(ctx context.Context, batches []*batch) {
	var requests []rates.Request
	var answers []*edgev1.Lease
	for _, batch := range batches {
		for i := range batch.entries {
			if e := &batch.entries[i]; isRate(e.Kind) && !e.limit.GetLocal() {
				e.answer.Unavailable = true
				requests, answers = append(requests, l.exchangeOf(batch, e)), append(answers, e.answer)
			}
		}
	}
	if len(requests) == 0 || l.RatesSplit() || (l.claim.Load() == claimUntried && l.ClaimRates(ctx) != nil) {
		return
	}
	recall := make([]bool, len(requests))
	err := l.eachRate(ctx, len(requests), func(ctx context.Context, i int) error {
		result, err := l.Rates.Exchange(ctx, requests[i])
		if err != nil {
			return err
		}
		answer := answers[i]
		answer.Held, answer.Used, answer.TtlUs = int64(result.Held), int64(result.Used), result.TTL.Microseconds()
		answer.RetryInUs, answer.ResetInUs = result.RetryIn.Microseconds(), result.ResetIn.Microseconds()
		answer.Unavailable, answer.Recalling, recall[i] = false, result.Recalling, result.Recall
		return nil
	})
	l.noteRates(err)

	var recalls holders
	for i, request := range requests {
		if recall[i] {
			recalls.add(request.Account, request.Key)
		}
	}
	if len(recalls.keys) == 0 {
		return
	}
	// If this is lost, the proxy asks again and another is published.
	if err := l.write(ctx, nil, func(b *book) error { b.publish(&edgev1.Change{Recalls: recalls.list()}); return nil }); err != nil {
		l.Logger.Warn("could not publish a recall", "error", err)
	}
}

func (l *Ledger) exchangeOf(batch *batch, e *entry) rates.Request {
	var bound terms.Cap
	if e.capped {
		bound = e.cap
	}
	request := rateRequest(batch.Account, e.limit, batch.Key, bound)
	request.Limit, request.Kind = e.Limit, e.Kind
	request.Proxy, request.Sequence, request.Proxies, request.Now = batch.proxy, batch.Sequence, l.LiveProxies(), l.Now()
	request.Spent, request.SpentAgo = amount.Amount(e.Spent), time.Duration(min(max(e.SpentAgoUs, 0), 400*dayUS))*time.Microsecond
	request.Demand = lend.Demand{Keep: amount.Amount(e.Keep)}
	if batch.lendable {
		request.Demand = lend.DemandOf(e.Report)
	}
	return request
}

// noteRates logs when the rates store starts to fail, and when it recovers.
func (l *Ledger) noteRates(err error) {
	switch wasDown := l.ratesDown.Swap(err != nil); {
	case err != nil && !wasDown:
		l.Logger.Error("rate limits are unavailable", "error", err)
	case err == nil && wasDown:
		l.Logger.Info("rate limits are available again")
	}
}

// peekRates fills in the meters of rate limits. One that cannot be read stays Unknown.
func (l *Ledger) peekRates(ctx context.Context, account string, meters []Meter) {
	var shared []*Meter
	for i := range meters {
		m := &meters[i]
		if m.Unknown && !m.Limit.Local && !l.RatesSplit() {
			shared = append(shared, m)
		}
	}
	if len(shared) == 0 {
		return
	}
	l.noteRates(l.eachRate(ctx, len(shared), func(ctx context.Context, i int) error {
		m := shared[i]
		request := rateRequest(account, m.Limit, m.Key, m.Cap)
		request.Now = l.Now()
		result, err := l.Rates.Peek(ctx, request)
		if m.Used, m.Unknown = result.Used, err != nil; result.ResetIn > 0 {
			m.ResetUS = request.Now.Add(result.ResetIn).UnixMicro()
		}
		return err
	}))
}
