package ledger

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

// The most that one Sync may carry.
const (
	maxLookups = 512
	maxBatches = 512
)

// datableUS is a thousand years. Within that of 1970, a statement can date any period.
const datableUS = 365_000 * dayUS

// Sync identifies callers, settles usage and renews leases, as edge.proto says.
// A proxy repeats a failed call for ever, so a batch that makes no sense is settled
// as far as it can be, and lent nothing. Only one that the database rejects is refused.
func (l *Ledger) Sync(ctx context.Context, request *edgev1.SyncRequest) (*edgev1.SyncResponse, error) {
	if len(request.Lookups) > maxLookups || len(request.Batches) > maxBatches {
		return nil, refuse(Invalid, "a call has %d lookups and %d batches, and the most are %d and %d",
			len(request.Lookups), len(request.Batches), maxLookups, maxBatches)
	}
	if err := l.hear(ctx, request.Proxy, request.PolicyVersion); err != nil {
		return nil, err
	}
	callers, err := l.identify(ctx, request.Lookups, newestFormat(request.Proxy))
	if err != nil {
		return nil, err
	}
	for _, caller := range callers {
		caller.Account = forProxies(caller.Account)
	}
	l.uses.noteSync(request, callers, l.nowUS())
	batches, receipts := l.readBatches(request)
	if err := l.settle(ctx, batches); err != nil {
		return nil, err
	}
	l.exchangeRates(ctx, batches)
	return &edgev1.SyncResponse{NowUs: l.nowUS(), Callers: callers, Receipts: receipts, FeedHead: l.feed.Head()}, nil
}

type batch struct {
	*edgev1.Batch
	owner         owner.ID
	proxy         string
	policyVersion int64
	// format is the newest that the proxy can run, and policy the latest of such a format.
	format  int
	policy  *Policy
	receipt *edgev1.Receipt
	reports []report
	// account.Account and key are nil if they do not exist.
	account Account
	key     *edgev1.Key
	// known are the versions that the proxy knew when it sent the batch.
	known versions
	// lendable is false when the proxy's idea of the caller's terms cannot be trusted.
	lendable bool
}

// report is a proxy's report, and what the ledger makes of it.
type report struct {
	*edgev1.Report
	answer *edgev1.Lease
	capping
	// ignored is true for a value's or a global counter that the ledger does not keep.
	ignored bool

	// current is true if the period is near enough to now to lend from.
	current bool
	period  period.Period
	// placements has one entry for each tally.
	placements []placement

	counter *counter
	lease   *lease
	isNew   bool
}

// needsLeaseRow is true for a report that goes through a lease row.
func (r *report) needsLeaseRow() bool { return !r.ignored && (!isRate(r.Kind) || len(r.Tallies) > 0) }

func (b *batch) isGlobal() bool { return b.Account == owner.GlobalAccount }

// isTallied is true for an account's or a key's batch.
func (b *batch) isTallied() bool { return b.Value == nil && !b.isGlobal() }

func (b *batch) isKey() bool { return b.isTallied() && b.owner.IsKey() }

// needsLock is false for a batch that the ledger only has to check.
func (b *batch) needsLock() bool {
	return b.Value != nil || slices.ContainsFunc(b.reports, func(r report) bool { return r.needsLeaseRow() })
}

// ownerOf gives whose counter a tally or a hold adds to besides the account's, from the key that it names.
func (b *batch) ownerOf(key uint64) owner.ID { return cmp.Or(b.owner, owner.OfCaller(key).Carrier()) }

// weight is about how much work the batch is to settle, in usual batches.
func (b *batch) weight() int {
	rows := 0
	for _, r := range b.reports {
		rows += len(r.Tallies) + len(r.Holds)
	}
	return 1 + rows/4
}

func (b *batch) hasGauge() bool {
	return slices.ContainsFunc(b.reports, func(r report) bool { return r.Kind == edgev1.Kind_KIND_GAUGE })
}

func (l *Ledger) readBatches(request *edgev1.SyncRequest) (batches []*batch, receipts []*edgev1.Receipt) {
	for _, sent := range request.Batches {
		next := &batch{
			Batch: sent, owner: owner.ID(sent.Key).Carrier(), receipt: &edgev1.Receipt{},
			proxy: request.Proxy.Id, policyVersion: request.PolicyVersion, format: newestFormat(request.Proxy),
		}
		for _, given := range sent.Reports {
			if clamp(given); !next.isTallied() {
				given.Tallies, given.Holds = nil, nil
			}
			answer := &edgev1.Lease{}
			next.receipt.Leases = append(next.receipt.Leases, answer)
			next.reports = append(next.reports, report{Report: given, answer: answer})
		}
		receipts = append(receipts, next.receipt)
		if err := checkAccountID(sent.Account); err != nil && (!next.isGlobal() || next.owner != owner.Global) {
			l.logger.Warn("dropped a batch that names no possible account", "proxy", next.proxy, "error", err)
			next.receipt.Stale = true
			continue
		}
		batches = append(batches, next)
	}
	return batches, receipts
}

// clamp brings a report into range. Nothing in one can be a credit.
func clamp(report *edgev1.Report) {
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
	case !slices.ContainsFunc(batches, (*batch).needsLock):
		if err := l.read(ctx, func(t *txn) error { t.checkBatches(batches); return nil }); !store.IsDataError(err) {
			return err
		}
	case slices.ContainsFunc(batches, (*batch).hasGauge):
		// Upkeep sees to any more, so that one account's thousands do not keep this call waiting.
		if _, err := l.expireSomeHolds(ctx); err != nil {
			return err
		}
	}
	shares := make([][]*batch, len(l.lanes))
	for _, batch := range batches {
		i := l.laneOf(batch)
		shares[i] = append(shares[i], batch)
	}
	var running errgroup.Group
	for i, share := range shares {
		switch len(share) {
		case 0:
		case len(batches):
			return l.settleIn(ctx, &l.lanes[i], share)
		default:
			running.Go(func() error { return l.settleIn(ctx, &l.lanes[i], share) })
		}
	}
	return running.Wait()
}

// laneOf keeps the whole API apart, so that no account's transaction waits for the one lock that every replica wants.
func (l *Ledger) laneOf(b *batch) int {
	if b.isGlobal() {
		return len(l.lanes) - 1
	}
	return l.db.WriterOf(b.Account)
}

func (l *Ledger) settleIn(ctx context.Context, lane *lane, batches []*batch) error {
	if err := lane.submit(ctx, batches, l.commit); !store.IsDataError(err) {
		return err
	}
	return l.bisect(ctx, batches)
}

// bisect follows a transaction that failed for its data, which may have been another
// call's. It commits all the batches that it can, and names one that it cannot.
func (l *Ledger) bisect(ctx context.Context, batches []*batch) error {
	err := l.commit(ctx, batches)
	switch {
	case !store.IsDataError(err):
		return err
	case len(batches) == 1:
		return &RefusedBatch{batches[0].Account, err}
	}
	return cmp.Or(l.bisect(ctx, batches[:len(batches)/2]), l.bisect(ctx, batches[len(batches)/2:]))
}

// RefusedBatch is the error of a Sync with a batch that the database will not take. The call's other batches are settled.
type RefusedBatch struct {
	Account string
	// Cause comes from storage, and is for the log alone.
	Cause error
}

func (e *RefusedBatch) Error() string {
	return fmt.Sprintf("the batch of account %q cannot be settled", e.Account)
}

// commit settles batches, of any number of calls, in one transaction.
func (l *Ledger) commit(ctx context.Context, batches []*batch) error {
	// Every table is in order of account, so this keeps the database's caches warm.
	slices.SortStableFunc(batches, func(a, b *batch) int { return strings.Compare(a.Account, b.Account) })
	var locked []string
	for _, batch := range batches {
		if batch.needsLock() {
			locked = append(locked, batch.Account)
		}
	}
	return l.write(ctx, locked, func(t *txn) error {
		t.checkBatches(batches)
		t.listValues(batches)
		t.settle(&settlement{batches: batches, proxies: l.fleet.Live()})
		return nil
	})
}
