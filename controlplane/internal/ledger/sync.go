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
	l.uses.noteSync(request, callers, l.nowUS())
	batches, receipts := l.readBatches(request)
	if err := l.settle(ctx, batches); err != nil {
		return nil, err
	}
	l.exchangeRates(ctx, batches)
	return &edgev1.SyncResponse{NowUs: l.nowUS(), Callers: callers, Receipts: receipts}, nil
}

type batch struct {
	*edgev1.Batch
	owner         owner.ID
	proxy         string
	policyVersion int64
	receipt       *edgev1.Receipt
	reports       []report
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
	// limit is nil if the policy has no such limit of that kind, and capped is
	// false if the caller's terms put no cap on this counter.
	limit  *edgev1.Limit
	cap    terms.Cap
	capped bool
	// counted is whose cap that is: the batch's owner, or owner.Keyless.
	counted owner.ID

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
func (r *report) needsLeaseRow() bool { return !isRate(r.Kind) || len(r.Tallies) > 0 }

func (b *batch) needsLeaseRows() bool {
	return slices.ContainsFunc(b.reports, func(r report) bool { return r.needsLeaseRow() })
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
		next := &batch{Batch: sent, owner: owner.ID(sent.Key).Carrier(), proxy: request.Proxy.Id, policyVersion: request.PolicyVersion, receipt: &edgev1.Receipt{}}
		for _, given := range sent.Reports {
			clamp(given)
			answer := &edgev1.Lease{}
			next.receipt.Leases = append(next.receipt.Leases, answer)
			next.reports = append(next.reports, report{Report: given, answer: answer})
		}
		receipts = append(receipts, next.receipt)
		if err := checkAccountID(sent.Account); err != nil {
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
	case !slices.ContainsFunc(batches, (*batch).needsLeaseRows):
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
		i := l.db.WriterOf(batch.Account)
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
		if batch.needsLeaseRows() {
			locked = append(locked, batch.Account)
		}
	}
	return l.write(ctx, locked, func(t *txn) error {
		t.checkBatches(batches)
		t.settle(&settlement{batches: batches, proxies: l.fleet.Live()})
		return nil
	})
}

// checkBatches finds each batch's caller and each report's cap, as they are now.
func (t *txn) checkBatches(batches []*batch) {
	accountIDs := make([]string, len(batches))
	var keyIDs []uint64
	for i, batch := range batches {
		accountIDs[i] = batch.Account
		if batch.owner.IsKey() {
			keyIDs = append(keyIDs, batch.owner.Key())
		}
	}
	accounts, keys := t.accounts(slices.Compact(accountIDs)), t.keys(keyIDs)
	for _, batch := range batches {
		key := keys[batch.owner.Key()]
		if key.Account == batch.Account {
			batch.key = key.Key
		}
		batch.account = accounts[batch.Account]
		latest := versions{batch.account.GetVersion(), t.policy.Version}
		if latest.account != batch.AccountVersion {
			batch.receipt.Account = batch.account.Account
		}
		batch.known = versions{cmp.Or(max(batch.AccountVersion, 0), latest.account), cmp.Or(max(batch.policyVersion, 0), latest.policy)}.atMost(latest)
		known := batch.account.Account != nil && (batch.owner == owner.Account || batch.key != nil)
		batch.receipt.Stale = !known || batch.receipt.Account != nil || batch.policyVersion != t.policy.Version
		batch.lendable = !batch.receipt.Stale && !batch.account.Suspended && key.RevokedUS == 0
		for i := range batch.reports {
			r := &batch.reports[i]
			r.answer.Reset() // A transaction that failed may have begun to answer.
			if limit := t.policy.Limit(r.Limit); limit.GetKind() == r.Kind {
				r.limit = limit
			}
			if known && r.limit != nil {
				r.cap, r.capped = t.policy.Cap(r.limit, batch.account.Account, batch.key)
				r.counted = t.policy.countedOwner(r.limit, batch.account.Account, batch.owner)
			}
		}
	}
}
