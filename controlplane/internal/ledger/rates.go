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
	"github.com/allotproxy/allot/internal/owner"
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

// The states of Ledger.ratesLock.
const (
	lockUntried int32 = iota
	lockHeld
	lockRefused
)

// LockRates makes sure that, if the policy has fleet-wide rate limits, all
// replicas count them in one place. If not, it returns ErrRatesSplit, and this
// replica answers that those limits are unavailable.
func (l *Ledger) LockRates(ctx context.Context) error {
	policy, err := l.Policy(ctx)
	if err != nil {
		return err
	}
	return l.LockRatesFor(ctx, policy.Policy)
}

// LockRatesFor is LockRates for a policy that is about to be published.
func (l *Ledger) LockRatesFor(ctx context.Context, policy *edgev1.Policy) error {
	if !slices.ContainsFunc(policy.Limits, func(limit *edgev1.Limit) bool { return isRate(limit.Kind) && !limit.Local }) {
		l.ratesLock.Store(lockUntried)
		return nil
	}
	switch held, err := l.db.LockReplica(ctx, !l.sharedRates); {
	case err != nil:
		return err
	case !held:
		l.ratesLock.Store(lockRefused)
		return ErrRatesSplit
	}
	l.ratesLock.Store(lockHeld)
	return nil
}

// RatesSplit reports whether LockRates last returned ErrRatesSplit.
func (l *Ledger) RatesSplit() bool { return l.ratesLock.Load() == lockRefused }

// eachRate runs work for count counters and returns the first failure. Only
// Redis is called in parallel: the memory store stays deterministic.
func (l *Ledger) eachRate(ctx context.Context, count int, work func(ctx context.Context, i int) error) (first error) {
	if !l.sharedRates {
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
		CarriesDebt: limit.GetCarriesDebt(),
	}
}

// exchangeRates answers a call's reports of buckets, windows and in-flight
// limits. The ledger has committed by now, so a failure here is one lease's alone.
func (l *Ledger) exchangeRates(ctx context.Context, batches []*batch) {
	var requests []rates.Request
	var answers []*edgev1.Lease
	var owners []owner.Owner
	for _, batch := range batches {
		for i := range batch.reports {
			if r := &batch.reports[i]; isRate(r.Kind) && !r.limit.GetLocal() && !r.ignored {
				r.answer.Unavailable = true
				requests, answers = append(requests, l.exchangeOf(batch, r)), append(answers, r.answer)
				owners = append(owners, owner.Owner{Account: batch.Account, ID: batch.owner, IsValue: batch.Value != nil})
			}
		}
	}
	if len(requests) == 0 || l.RatesSplit() || (l.ratesLock.Load() == lockUntried && l.LockRates(ctx) != nil) {
		return
	}
	recall := make([]bool, len(requests))
	err := l.eachRate(ctx, len(requests), func(ctx context.Context, i int) error {
		result, err := l.rates.Exchange(ctx, requests[i])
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

	var recalls ownerSet
	for i, each := range owners {
		if recall[i] {
			recalls.at(each)
		}
	}
	if len(recalls.keys) == 0 {
		return
	}
	// If this is lost, the proxy asks again and another is published.
	if err := l.write(ctx, nil, func(t *txn) error { t.publishRecalls(&recalls); return nil }); err != nil {
		l.logger.Warn("could not publish a recall", "error", err)
	}
}

func (l *Ledger) exchangeOf(batch *batch, r *report) rates.Request {
	var bound terms.Cap
	if r.capped {
		bound = r.cap
	}
	request := rateRequest(batch.Account, r.limit, batch.Key, bound)
	request.Limit, request.Kind = r.Limit, r.Kind
	request.Proxy, request.Sequence, request.Proxies, request.Now = batch.proxy, batch.Sequence, l.fleet.Live(), l.now()
	request.Spent, request.SpentAgo = amount.Amount(r.Spent), time.Duration(min(max(r.SpentAgoUs, 0), 400*dayUS))*time.Microsecond
	request.Demand = lend.Demand{Keep: amount.Amount(r.Keep)}
	if batch.lendable {
		request.Demand = lend.DemandOf(r.Report)
	}
	return request
}

// noteRates logs when the rates store starts to fail, and when it recovers.
func (l *Ledger) noteRates(err error) {
	if errors.Is(err, context.Canceled) {
		return // The proxy hung up, which says nothing of the store.
	}
	if err != nil {
		l.ratesFailedUS.Store(l.nowUS())
	}
	switch wasDown := l.ratesDown.Swap(err != nil); {
	case err != nil && !wasDown:
		l.logger.Error("rate limits are unavailable", "error", err)
	case err == nil && wasDown:
		l.logger.Info("rate limits are available again")
	}
}

// RatesFailing reports whether the last use of the rates store failed, and was in the last few seconds.
func (l *Ledger) RatesFailing() bool {
	return l.ratesDown.Load() && l.nowUS()-l.ratesFailedUS.Load() < 5*secondUS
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
		request := rateRequest(account, m.Limit, uint64(m.owner.Carrier()), m.Cap)
		request.Now = l.now()
		result, err := l.rates.Peek(ctx, request)
		if m.Used, m.Unknown = result.Used, err != nil; result.ResetIn > 0 {
			m.ResetUS = request.Now.Add(result.ResetIn).UnixMicro()
		}
		return err
	}))
}
