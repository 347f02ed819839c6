package ledger

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

// The most that one Sync may carry.
const (
	maxLookups = 512
	maxBatches = 512
)

// datableUS is a thousand years. Within that of 1970, a statement can date any period.
const datableUS = 365_000 * dayUS

// Sync identifies callers, settles usage and renews leases, as edge.proto says.
// A proxy repeats a failed call for ever, so no batch can fail it: what makes no
// sense is settled as far as it can be, and lent nothing.
func (l *Ledger) Sync(ctx context.Context, request *edgev1.SyncRequest) (*edgev1.SyncResponse, error) {
	if len(request.Lookups) > maxLookups || len(request.Batches) > maxBatches {
		return nil, refuse(Invalid, "a call has %d lookups and %d batches, and the most are %d and %d",
			len(request.Lookups), len(request.Batches), maxLookups, maxBatches)
	}
	if err := l.sight(ctx, request.Proxy, request.PolicyVersion); err != nil {
		return nil, err
	}
	callers, err := l.identify(ctx, request.Lookups)
	if err != nil {
		return nil, err
	}
	batches, receipts := l.readBatches(request)
	if err := l.settle(ctx, batches); err != nil {
		return nil, err
	}
	l.exchangeRates(ctx, batches)
	return &edgev1.SyncResponse{NowUs: l.nowUS(), Callers: callers, Receipts: receipts}, nil
}

type batch struct {
	*edgev1.Batch
	proxy         string
	policyVersion int64
	receipt       *edgev1.Receipt
	entries       []entry
	// account.Account and key are nil if they do not exist.
	account Account
	key     *edgev1.Key
	// known are the versions that the proxy knew when it sent the batch.
	known versions
	// lendable is false when the proxy's idea of the caller's terms cannot be trusted.
	lendable bool
}

// entry is a report, and what the ledger makes of it.
type entry struct {
	*edgev1.Report
	answer *edgev1.Lease
	// limit is nil if the policy has no such limit of that kind, and capped is
	// false if the caller's terms put no cap on this counter.
	limit  *edgev1.Limit
	cap    terms.Cap
	capped bool

	// current is true if the period is near enough to now to lend from.
	current bool
	period  period.Period
	// placements has one entry for each tally.
	placements []placement

	counter *counter
	lease   *lease
	novel   bool
}

// booked is true for a report that goes through a lease row.
func (e *entry) booked() bool { return !isRate(e.Kind) || len(e.Tallies) > 0 }

func (b *batch) booked() bool {
	return slices.ContainsFunc(b.entries, func(e entry) bool { return e.booked() })
}

func (b *batch) hasGauge() bool {
	return slices.ContainsFunc(b.entries, func(e entry) bool { return e.Kind == edgev1.Kind_KIND_GAUGE })
}

func (l *Ledger) readBatches(request *edgev1.SyncRequest) (batches []*batch, receipts []*edgev1.Receipt) {
	for _, sent := range request.Batches {
		next := &batch{Batch: sent, proxy: request.Proxy.Id, policyVersion: request.PolicyVersion, receipt: &edgev1.Receipt{}}
		for _, report := range sent.Reports {
			tidy(report)
			answer := &edgev1.Lease{}
			next.receipt.Leases = append(next.receipt.Leases, answer)
			next.entries = append(next.entries, entry{Report: report, answer: answer})
		}
		receipts = append(receipts, next.receipt)
		if err := checkAccountID(sent.Account); err != nil {
			l.Logger.Warn("dropped a batch that names no possible account", "proxy", next.proxy, "error", err)
			next.receipt.Stale = true
			continue
		}
		batches = append(batches, next)
	}
	return batches, receipts
}

// tidy brings a report into range. Nothing in one can be a credit.
func tidy(report *edgev1.Report) {
	for _, figure := range []*int64{&report.Spent, &report.Keep, &report.Least, &report.Need, &report.Want, &report.Step} {
		*figure = max(*figure, 0)
	}
	if !isRate(report.Kind) && report.Kind != edgev1.Kind_KIND_GAUGE {
		report.Kind = edgev1.Kind_KIND_QUOTA
	}
	if report.Kind != edgev1.Kind_KIND_QUOTA {
		report.PeriodStartUs = 0
	}
	report.PeriodStartUs = min(max(report.PeriodStartUs, -datableUS), datableUS)
	report.Holds = slices.DeleteFunc(report.Holds, func(change *edgev1.HoldChange) bool {
		return report.Kind != edgev1.Kind_KIND_GAUGE || change.Amount < 0 || checkHoldID(change.Id) != nil
	})
}

// settle sends each batch down its account's lane. If one lane fails, the proxy
// repeats the whole call, which is harmless to the batches that were committed.
func (l *Ledger) settle(ctx context.Context, batches []*batch) error {
	switch {
	case len(batches) == 0:
		return nil
	case !slices.ContainsFunc(batches, (*batch).booked):
		return l.read(ctx, func(b *book) error { b.checkBatches(batches); return nil })
	case slices.ContainsFunc(batches, (*batch).hasGauge):
		if err := l.expireHolds(ctx); err != nil {
			return err
		}
	}
	shares := make([][]*batch, len(l.lanes))
	for _, batch := range batches {
		i := l.DB.WriterOf(batch.Account)
		shares[i] = append(shares[i], batch)
	}
	var rides errgroup.Group
	for i, share := range shares {
		switch len(share) {
		case 0:
		case len(batches):
			return l.lanes[i].ride(ctx, share, l.commit)
		default:
			rides.Go(func() error { return l.lanes[i].ride(ctx, share, l.commit) })
		}
	}
	return rides.Wait()
}

// commit settles batches, of any number of calls, in one transaction.
func (l *Ledger) commit(ctx context.Context, batches []*batch) error {
	// Every table is in order of account, so this keeps the database's caches warm.
	slices.SortStableFunc(batches, func(a, b *batch) int { return strings.Compare(a.Account, b.Account) })
	var locked []string
	for _, batch := range batches {
		if batch.booked() {
			locked = append(locked, batch.Account)
		}
	}
	return l.write(ctx, locked, func(b *book) error {
		b.checkBatches(batches)
		b.settle(&settlement{batches: batches, proxies: l.LiveProxies()})
		return nil
	})
}

// checkBatches finds each batch's caller and each report's cap, as they are now.
func (b *book) checkBatches(batches []*batch) {
	accountIDs := make([]string, len(batches))
	var keyIDs []uint64
	for i, batch := range batches {
		accountIDs[i] = batch.Account
		if batch.Key != 0 {
			keyIDs = append(keyIDs, batch.Key)
		}
	}
	accounts, keys := b.accounts(slices.Compact(accountIDs)), b.keys(keyIDs)
	for _, batch := range batches {
		key := keys[batch.Key]
		if key.Account == batch.Account {
			batch.key = key.Key
		}
		batch.account = accounts[batch.Account]
		latest := versions{batch.account.GetVersion(), b.policy.Version}
		if latest.account != batch.AccountVersion {
			batch.receipt.Account = batch.account.Account
		}
		batch.known = versions{cmp.Or(max(batch.AccountVersion, 0), latest.account), cmp.Or(max(batch.policyVersion, 0), latest.policy)}.atMost(latest)
		known := batch.account.Account != nil && (batch.Key == 0 || batch.key != nil)
		batch.receipt.Stale = !known || batch.receipt.Account != nil || batch.policyVersion != b.policy.Version
		batch.lendable = !batch.receipt.Stale && !batch.account.Suspended && key.RevokedUS == 0
		for i := range batch.entries {
			e := &batch.entries[i]
			if limit := b.policy.Limit(e.Limit); limit.GetKind() == e.Kind {
				e.limit = limit
			}
			if known && e.limit != nil {
				e.cap, e.capped = b.policy.Cap(e.limit, batch.account.Account, batch.key)
			}
		}
	}
}
