package ledger

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

// capping is what a policy says of the counter that a report names.
type capping struct {
	// limit is nil if the policy has no such limit of that kind, and capped is
	// false if the caller's terms put no cap on this counter.
	limit  *edgev1.Limit
	cap    terms.Cap
	capped bool
	// counted is whose cap that is: the batch's owner, or owner.Keyless.
	counted owner.ID
}

// wholeAPI stands for the account of the limits that have `per: global`.
var wholeAPI = Account{Account: &edgev1.Account{Id: owner.GlobalAccount, Version: owner.GlobalVersion}}

// checkBatches finds each batch's caller and each report's cap, as they are now.
func (t *txn) checkBatches(batches []*batch) {
	accountIDs := make([]string, len(batches))
	var keyIDs []uint64
	for i, batch := range batches {
		accountIDs[i] = batch.Account
		if batch.isKey() {
			keyIDs = append(keyIDs, batch.owner.Key())
		}
	}
	accounts, keys := t.termsOf(slices.Compact(accountIDs)), t.keys(keyIDs)
	for _, batch := range batches {
		var key Key
		if batch.isKey() && keys[batch.owner.Key()].Account == batch.Account {
			key = keys[batch.owner.Key()]
		}
		if batch.account, batch.key = accounts[batch.Account], key.Key; batch.isGlobal() {
			batch.account = wholeAPI
		}
		batch.policy = t.policyFor(batch.format)
		latest := versions{batch.account.GetVersion(), t.policy.Version}
		outdated := latest.account != batch.AccountVersion
		if outdated && !batch.isGlobal() {
			batch.receipt.Account = forProxies(batch.account.Account)
		}
		batch.known = versions{cmp.Or(max(batch.AccountVersion, 0), latest.account), cmp.Or(max(batch.policyVersion, 0), latest.policy)}.atMost(latest)
		batch.receipt.Stale = !batch.exists() || outdated || batch.policyVersion != batch.policy.Version
		batch.receipt.TooManyValues = false // A transaction that failed may have begun to answer.
		batch.lendable = !batch.receipt.Stale && !batch.account.Suspended && key.RevokedUS == 0
		for i := range batch.reports {
			r := &batch.reports[i]
			r.answer.Reset()
			r.capping = batch.policy.capping(batch, r.Report)
			r.ignored = !batch.isTallied() && !r.capped
		}
	}
}

func (b *batch) exists() bool { return b.account.Account != nil && (!b.isKey() || b.key != nil) }

func (p *Policy) capping(b *batch, r *edgev1.Report) (c capping) {
	if limit := p.Limit(r.Limit); limit.GetKind() == r.Kind {
		c.limit = limit
	}
	switch account := b.account.Account; {
	case c.limit == nil || !b.exists():
	case b.isGlobal():
		c.cap, c.capped, c.counted = globalCap(c.limit), isGlobal(c.limit), b.owner
	case b.Value != nil:
		c.cap = admission.ValueCap(c.limit, p.Terms(account.Plan, c.limit), account.Overrides, b.owner)
		c.capped, c.counted = b.isValueOf(c.limit), b.owner
	case !isGlobal(c.limit) && c.limit.By == "":
		c.cap, c.capped = p.Cap(c.limit, account, b.key)
		c.counted = p.countedOwner(c.limit, account, b.owner)
	}
	return c
}

func isGlobal(limit *edgev1.Limit) bool { return limit.GetBase().GetPer() == edgev1.Per_PER_GLOBAL }

func globalCap(limit *edgev1.Limit) terms.Cap {
	caps, _ := terms.Caps(limit, limit.Base, terms.Caller{})
	return caps[0]
}
