package ledger

import (
	"log/slog"
	"math"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
)

// txn is one transaction's working copy. Work names the counters it needs,
// loads them together, changes them in memory, and they are saved together.
type txn struct {
	tx       *store.Tx
	nowUS    int64
	policy   *Policy
	epoch    string
	feedHead int64
	// nextDueUS is when the first scheduled change of any account falls due, or its first lot expires.
	nextDueUS int64
	logger    *slog.Logger
	caches    *caches

	pastPolicies orderedMap[int64, Policy]

	changes []*edgev1.Change
	// owing are accounts whose bills may have changed.
	owing []string
	unsaved
}

// unsaved is what a txn has read and changed in memory.
type unsaved struct {
	counters orderedMap[counterID, counter]
	loaded   int
	unread   orderedMap[counterID, counterState]
	holds    orderedMap[holdID, hold]
	history  orderedMap[historyID, Totals]
	alerts   []store.Args
	// dimensioned joins history when the txn is saved.
	dimensioned orderedMap[dimensionedID, Totals]

	credits       orderedMap[creditsID, credits]
	creditsLoaded int
	drawsToLoad   []*counter
}

func (l *Ledger) begin(tx *store.Tx) *txn {
	t := &txn{tx: tx, nowUS: l.nowUS(), nextDueUS: neverUS, logger: l.logger, caches: l.caches}
	var version, publishedUS int64
	expiryUS := int64(neverUS)
	// Asked each time, so that no replica is ever behind.
	tx.Get(`SELECT epoch, feed_head, policy_version, (SELECT published_us FROM policies WHERE version = policy_version),
		(SELECT min(at_us) FROM scheduled_changes WHERE failure = ''), (SELECT min(expires_us) FROM lots WHERE until_version = 0) FROM meta`,
		nil, &t.epoch, &t.feedHead, &version, &publishedUS, &t.nextDueUS, &expiryUS)
	t.nextDueUS = min(t.nextDueUS, expiryUS)
	t.policy = l.cachedPolicy(tx, version, publishedUS)
	return t
}

// nested does some work in a txn of its own, as of a time, and saves it. So what
// follows reads its result from the database. This txn must have no counters yet.
func (t *txn) nested(nowUS int64, work func(*txn)) {
	inner := &txn{tx: t.tx, nowUS: nowUS, policy: t.policy, nextDueUS: t.nextDueUS, logger: t.logger, caches: t.caches, pastPolicies: t.pastPolicies}
	work(inner)
	inner.save()
	t.changes, t.pastPolicies = append(t.changes, inner.changes...), inner.pastPolicies
	t.owing = append(t.owing, inner.owing...)
}

// flush saves what has changed, so that what follows reads it afresh. No counter from before may be used again.
func (t *txn) flush() {
	t.save()
	t.unsaved = unsaved{}
}

// orderedMap is a map that keeps its order, so that nothing depends on a map's.
type orderedMap[K comparable, V any] struct {
	byKey  map[K]*V
	keys   []K
	values []*V
}

// at returns a key's value, adding the zero value if there is none.
func (t *orderedMap[K, V]) at(key K) (value *V, added bool) {
	if value = t.byKey[key]; value != nil {
		return value, false
	}
	if t.byKey == nil {
		t.byKey = map[K]*V{}
	}
	value = new(V)
	t.byKey[key], t.keys, t.values = value, append(t.keys, key), append(t.values, value)
	return value, true
}

// counterID has the kind in it because a policy may give an old name to a new kind of limit.
type counterID struct {
	account string
	limit   uint64
	kind    edgev1.Kind
	startUS int64
	owner   owner.ID
}

// untalliedQuota is the kind under which a value's or the whole API's quota is stored, so that billing never meets it.
const untalliedQuota edgev1.Kind = 100

// of gives another owner's counter of the same limit and period.
func (id counterID) of(other owner.ID) counterID {
	id.owner = other.Carrier()
	return id
}

// total gives the account's counter, which adds up those of all its owners.
func (id counterID) total() counterID { return id.of(owner.Account) }

func (id counterID) withStart(startUS int64) counterID {
	id.startUS = startUS
	return id
}

// Totals are what reports add up to.
type Totals struct {
	// Used is as metered, and includes Internal, the use by internal keys.
	Used, Internal           amount.Amount
	Requests, ShadowRefusals int64
}

func (t *Totals) add(more Totals) {
	t.Used, t.Internal = t.Used.Plus(more.Used), t.Internal.Plus(more.Internal)
	t.Requests += min(more.Requests, math.MaxInt64-t.Requests)
	t.ShadowRefusals += min(more.ShadowRefusals, math.MaxInt64-t.ShadowRefusals)
}

type counterState struct {
	Totals
	corrected, granted amount.Amount
	lent, lentToKeys   amount.Amount
	endUS              int64
	percent            int64
	recalledUS         int64
	// versions are the latest that the period has usage under. Only the account's counter has them.
	versions versions
}

type counter struct {
	counterID
	counterState
	// stored is what the database has, if exists.
	stored counterState
	exists bool
	// kept gives a counter a row though nothing is in it, for a lease or a key's counter that refers to it.
	kept bool
	// freed is true once a gauge has lost a hold.
	freed bool
	// unlisted is true once its row in `standings` has been deleted.
	unlisted bool
	// gains are what this txn has added to the period's counters, if this is the account's.
	gains []part
	// ofKeys is the keys' part of the account's counter: what this txn has added, and the rest too once keysSummed.
	ofKeys     balance.Figures
	keysSummed bool
	// credits are set if this is the account's counter and may draw on some. drawn is what its period has.
	credits *credits
	drawn   amount.Amount
	// stale is true if it has gained something that has yet to be drawn.
	stale bool
	// carry is good for the versions carriedTo. It is stored, but is no reason to give the counter a row.
	carry     balance.Carry
	carriedTo versions
	// latest are the versions now in force, if this is the account's counter and the txn has looked the account up.
	latest versions
	// valued is the account's period with the first valuedGains of its gains. recarried is true once this txn has set carry.
	valued      *balance.Valuation
	valuedGains int
	recarried   bool
}

func (t Totals) figures() balance.Figures { return balance.Figures{Used: t.Used, Internal: t.Internal} }

func (c *counterState) figures() balance.Figures {
	return balance.Figures{Used: c.Used, Internal: c.Internal, Corrected: c.corrected, Granted: c.granted}
}

func (c *counterState) spent() amount.Amount { return c.figures().Spent() }

// gain changes a quota's counter other than by a report. total is the account's counter of the same period.
func (c *counter) gain(total *counter, under versions, more balance.Figures) {
	sum := c.figures().Plus(more)
	c.Used, c.Internal, c.corrected, c.granted = sum.Used, sum.Internal, sum.Corrected, sum.Granted
	total.attribute(c.owner, under, more)
}

// counter names a counter. Its figures are there after the next load.
func (t *txn) counter(id counterID) *counter {
	c, added := t.counters.at(id)
	if added {
		c.counterID = id
	}
	return c
}

// currentCounter names an account's or key's counter of this moment.
func (t *txn) currentCounter(limit *edgev1.Limit, account Account, of owner.ID) (*counter, period.Period) {
	current := t.openPeriod(limit, account)
	c := t.counter(counterID{account.Id, limit.Id, limit.Kind, current.StartUS, of})
	if limit.Kind == edgev1.Kind_KIND_QUOTA {
		t.nameCredits(t.counter(c.total()), account)
	}
	return c, current
}

// load reads the counters and credits that were named since the last load.
func (t *txn) load() {
	if len(t.credits.keys) > 0 {
		t.loadCredits()
	}
	cached, named := t.caches.counters.In(t.tx), t.counters.values[t.loaded:]
	t.loaded = len(t.counters.values)
	var pending []*counter
	var ids []store.Args
	for _, c := range named {
		if row, known := cached.Get(c.counterID); known {
			c.counterState, c.stored, c.carry, c.carriedTo, c.exists = row.counterState, row.counterState, row.carry, row.carriedTo, true
			continue
		}
		pending, ids = append(pending, c), append(ids, store.Args{c.account, c.limit, int64(c.kind), c.startUS, c.owner})
		if c.kind != edgev1.Kind_KIND_QUOTA {
			c.endUS = neverUS
		}
	}
	t.tx.QueryMany(`SELECT end_us, used, internal, corrected, granted, lent, lent_to_keys, requests, shadow_refusals, percent, recalled_us,
		account_version, policy_version, carry_absorbed, carry_overage, carry_reach, carry_account_version, carry_policy_version
		FROM counters WHERE account = $1 AND limit_id = $2 AND kind = $3 AND start_us = $4 AND key_id = $5`,
		ids, func(i int, row store.Row) {
			c := pending[i]
			row.Scan(&c.endUS, &c.Used, &c.Internal, &c.corrected, &c.granted, &c.lent, &c.lentToKeys,
				&c.Requests, &c.ShadowRefusals, &c.percent, &c.recalledUS, &c.versions.account, &c.versions.policy,
				&c.carry.Absorbed, &c.carry.Overage, &c.carry.Reach, &c.carriedTo.account, &c.carriedTo.policy)
			c.stored, c.exists = c.counterState, true
			cached.Put(c.counterID, counterRow{c.stored, c.carry, c.carriedTo})
		})
}

func (c *counter) changed() bool {
	if c.exists {
		return c.counterState != c.stored
	}
	return c.kept || c.counterState != counterState{endUS: c.endUS}
}

func (t *txn) publish(change *edgev1.Change) {
	change.Account = forProxies(change.Account)
	t.changes = append(t.changes, change)
}

// save writes all that changed.
func (t *txn) save() {
	t.saveParts()
	cached, counters := t.caches.counters.In(t.tx), make([]store.Args, 0, len(t.counters.values))
	for _, c := range t.counters.values {
		if !c.changed() {
			continue
		}
		// The statement leaves the carry as it is, so only a row that is known can be kept.
		if row, known := cached.Get(c.counterID); known {
			row.counterState = c.counterState
			cached.Put(c.counterID, row)
		}
		counters = append(counters, store.Args{
			c.account, c.limit, int64(c.kind), c.startUS, c.owner, c.endUS, c.Used, c.Internal, c.corrected, c.granted,
			c.lent, c.lentToKeys, c.Requests, c.ShadowRefusals, c.percent, c.recalledUS, c.versions.account, c.versions.policy,
		})
	}
	cached.Write(`INSERT INTO counters (account, limit_id, kind, start_us, key_id, end_us, used, internal, corrected, granted,
			lent, lent_to_keys, requests, shadow_refusals, percent, recalled_us, account_version, policy_version)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18)
		ON CONFLICT (account, limit_id, kind, start_us, key_id) DO UPDATE SET end_us = excluded.end_us,
			used = excluded.used, internal = excluded.internal, corrected = excluded.corrected, granted = excluded.granted,
			lent = excluded.lent, lent_to_keys = excluded.lent_to_keys, requests = excluded.requests,
			shadow_refusals = excluded.shadow_refusals, percent = excluded.percent, recalled_us = excluded.recalled_us,
			account_version = excluded.account_version, policy_version = excluded.policy_version`, counters)
	t.saveCarries()
	t.saveUnbilled()
	t.saveUnread()
	t.saveHolds()
	t.saveStandings()
	t.saveCombinations()
	t.saveHistory()
	t.saveCredits()
}

// addUnread adds to a key's counter that this txn has no other use for.
func (t *txn) addUnread(id counterID, endUS int64, more Totals) {
	if more != (Totals{}) {
		c, _ := t.unread.at(id)
		c.endUS = endUS
		c.add(more)
	}
}

var addToCounter = `INSERT INTO counters (account, limit_id, kind, start_us, key_id, end_us, used, internal, requests, shadow_refusals,
		corrected, granted, lent, lent_to_keys, percent, recalled_us)
	VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 0, 0, 0, 0, 0, 0)
	ON CONFLICT (account, limit_id, kind, start_us, key_id) DO UPDATE SET end_us = excluded.end_us, ` + addTotals("counters")

func (t *txn) saveUnread() {
	cached, rows := t.caches.counters.In(t.tx), make([]store.Args, len(t.unread.keys))
	for i, id := range t.unread.keys {
		cached.Forget(id)
		c := t.unread.values[i]
		rows[i] = store.Args{id.account, id.limit, int64(id.kind), id.startUS, id.owner, c.endUS, c.Used, c.Internal, c.Requests, c.ShadowRefusals}
	}
	cached.Write(addToCounter, rows)
}
