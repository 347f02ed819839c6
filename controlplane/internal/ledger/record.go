package ledger

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/dimension"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	maxUsageEvents = 1000
	// keepRecordedUS is how long an idempotency key is remembered, and so how far back usage can be dated.
	keepRecordedUS = keepDaysUS
	// recordedRoute stands in the history where a route would. No route's name has this form.
	recordedRoute = "(recorded)"
)

var recordedRouteID = terms.ID(recordedRoute)

// UsageEvent is usage of a quota that no proxy has seen.
type UsageEvent struct {
	Account, Limit string
	// Key is zero for usage without one.
	Key    uint64
	Amount amount.Amount
	// AtUS is zero for now.
	AtUS           int64
	IdempotencyKey string
	Dimensions     map[string]string
}

func (e *UsageEvent) check() error {
	for _, name := range slices.Sorted(maps.Keys(e.Dimensions)) {
		if !dimension.IsName(name) {
			return refuse(Invalid, "%.40q cannot be the name of a dimension", name)
		}
	}
	switch {
	case e.Amount <= 0:
		return refuse(Invalid, "the amount must be above zero; use a correction to take usage off")
	case len(e.Dimensions) > dimension.MaxPerRoute:
		return refuse(Invalid, "there are %d dimensions, and the most is %d", len(e.Dimensions), dimension.MaxPerRoute)
	}
	return cmp.Or(checkAccountID(e.Account), requireText("the idempotency key", e.IdempotencyKey, maxNameBytes))
}

// recording is an event that is new, and where it belongs.
type recording struct {
	*UsageEvent
	account Account
	key     Key
	limit   *edgev1.Limit
	period  period.Period
	under   versions
	total   *counter
}

// Record adds usage to the counters and the history, priced on the terms of its time. It records
// all the events or none, and gives the indexes of those that had been recorded before.
func (l *Ledger) Record(ctx context.Context, events []UsageEvent) (repeated []int, err error) {
	if len(events) == 0 || len(events) > maxUsageEvents {
		return nil, refuse(Invalid, "a call has %d events, and must have 1 to %d", len(events), maxUsageEvents)
	}
	accounts := make([]string, len(events))
	for i := range events {
		if err := events[i].check(); err != nil {
			return nil, OfEvent(events, i, err)
		}
		accounts[i] = events[i].Account
	}
	slices.Sort(accounts)
	accounts = slices.Compact(accounts)
	err = l.write(ctx, accounts, func(t *txn) error {
		var recordings []recording
		if recordings, repeated, err = t.newRecordings(events, t.termsOf(accounts)); err == nil {
			t.dateRecordings(recordings)
			t.postRecordings(recordings)
		}
		return err
	})
	return repeated, err
}

// OfEvent says which of several events was refused.
func OfEvent(events []UsageEvent, index int, err error) error {
	if refusal, ok := errors.AsType[*Error](err); ok && len(events) > 1 {
		return refuse(refusal.Code, "nothing was recorded: event %d: %s", index, refusal.Message)
	}
	return err
}

func (t *txn) newRecordings(events []UsageEvent, accounts map[string]Account) (recordings []recording, repeated []int, err error) {
	ids := make([]store.Args, len(events))
	var keyIDs []uint64
	for i, e := range events {
		if ids[i] = (store.Args{e.Account, e.IdempotencyKey}); e.Key != 0 {
			keyIDs = append(keyIDs, e.Key)
		}
	}
	keys, known := t.keys(keyIDs), map[[2]string]recorded{}
	t.tx.QueryMany("SELECT limit_id, key_id, amount, at_us, dimensions FROM recorded WHERE account = $1 AND idempotency_key = $2", ids, func(i int, row store.Row) {
		var r recorded
		row.Scan(&r.limit, &r.key, &r.amount, &r.atUS, &r.dimensions)
		known[[2]string{events[i].Account, events[i].IdempotencyKey}] = r
	})
	var rows []store.Args
	for i := range events {
		e := &events[i]
		id, now := [2]string{e.Account, e.IdempotencyKey}, e.recorded()
		switch earlier, seen := known[id]; {
		case seen && earlier == now:
			repeated = append(repeated, i)
			continue
		case seen:
			return nil, nil, OfEvent(events, i, refuse(Exists, "idempotency key %q was used to record other usage: %s", e.IdempotencyKey, t.recordedDiffers(earlier, e)))
		}
		r := recording{UsageEvent: e, account: accounts[e.Account], key: keys[e.Key]}
		if err := t.checkRecording(&r); err != nil {
			return nil, nil, OfEvent(events, i, err)
		}
		known[id], recordings = now, append(recordings, r)
		rows = append(rows, store.Args{e.Account, e.IdempotencyKey, now.limit, now.key, now.amount, now.atUS, now.dimensions, t.nowUS})
	}
	t.tx.ExecMany(`INSERT INTO recorded (account, idempotency_key, limit_id, key_id, amount, at_us, dimensions, recorded_us)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`, rows)
	return recordings, repeated, nil
}

func (t *txn) checkRecording(r *recording) (err error) {
	if r.account.Account == nil {
		return refuse(NotFound, "there is no account %q", r.Account)
	}
	if r.limit, err = t.policy.limitOfKind(r.Limit, edgev1.Kind_KIND_QUOTA); err != nil {
		return err
	}
	// The periods from before an account's oldest anchor are no longer known.
	earliestUS := max(t.nowUS-keepRecordedUS, r.account.anchorHistory()[0].SinceUS)
	beganUS := r.account.beganUS()
	switch {
	case !admission.IsTallied(r.limit):
		return refuse(Invalid, "%q counts %s, so only a proxy can charge it", r.Limit, countedFor(r.limit))
	case r.Key == 0 && !t.policy.capsAccount(r.limit, r.account.Account):
		return refuse(Invalid, "%q counts per key, so name one", r.Limit)
	case r.AtUS > t.nowUS+aheadUS:
		return refuse(Invalid, "the time, %s, is in the future", timeText(r.AtUS))
	case r.AtUS != 0 && r.AtUS < earliestUS:
		return refuse(Invalid, "the time, %s, is before %s; use a correction for so old a period", timeText(r.AtUS), timeText(earliestUS))
	case r.AtUS != 0 && r.AtUS < beganUS && t.policy.calendar(r.limit.Id, r.account).At(r.AtUS).EndUS <= beganUS:
		return refuse(Invalid, "the time, %s, is in a period that ended before account %q began, at %s", timeText(r.AtUS), r.Account, timeText(beganUS))
	case r.Key != 0 && r.key.Account != r.Account:
		_, err = t.keyOf(r.Account, r.Key)
	}
	return err
}

// dateRecordings finds the period of each, and the versions that were in force.
func (t *txn) dateRecordings(recordings []recording) {
	var dated []*recording
	var times []store.Args
	for i := range recordings {
		r := &recordings[i]
		r.period, r.under = t.openPeriod(r.limit, r.account), versions{r.account.Version, t.policy.Version}
		if r.AtUS != 0 && r.AtUS < t.nowUS {
			r.period, r.under = t.policy.calendar(r.limit.Id, r.account).At(r.AtUS), versions{1, t.policy.editions.before(r.AtUS + 1)}
			dated, times = append(dated, r), append(times, store.Args{r.Account, r.AtUS + 1})
		}
	}
	t.tx.QueryMany(selectVersionBefore, times, func(i int, row store.Row) { row.Scan(&dated[i].under.account) })
	for _, r := range dated {
		// Usage from before the quota was in the policy takes its first terms.
		for r.under.policy < t.policy.Version && t.pastPolicy(r.under.policy).quota(r.limit.Id) == nil {
			r.under.policy++
		}
	}
}

func (t *txn) postRecordings(recordings []recording) {
	for i := range recordings {
		r := &recordings[i]
		r.total = t.counter(creditsID{r.Account, r.limit.Id}.counter(r.period.StartUS))
		t.counter(r.total.of(owner.ID(r.Key)))
		open, _ := t.currentCounter(r.limit, r.account, owner.Account)
		t.nameCredits(r.total, r.account)
		t.nameCredits(open, r.account)
	}
	t.load()
	var overlent []*counter
	var undrawn []*recording
	for i := range recordings {
		r := &recordings[i]
		open, openPeriod := t.currentCounter(r.limit, r.account, owner.Account)
		bound, _ := t.policy.Cap(r.limit, r.account.Account, nil)
		inOrder := r.total == open && r.under == versions{r.account.Version, t.policy.Version}
		t.drawFor(r.total, bound, r.account.Version, inOrder, func() amount.Amount { t.postRecording(r); return r.Amount })
		if r.total != open && open.credits == nil {
			continue
		}
		if open.endUS = openPeriod.EndUS; open.credits.hasUndrawn() {
			undrawn = append(undrawn, r)
		} else if t.policy.capsAccount(r.limit, r.account.Account) {
			overlent = t.measureRecorded(overlent, r, open, nil)
		}
		if r.Key != 0 && r.total == open {
			overlent = t.measureRecorded(overlent, r, t.counter(open.of(owner.ID(r.Key))), r.key.Key)
		}
	}
	t.recall(overlent)
	t.measureOnceDrawn(undrawn)
}

// measureOnceDrawn measures accounts' open periods when their lots have paid for some recordings, which can raise a ceiling.
func (t *txn) measureOnceDrawn(recordings []*recording) {
	if len(recordings) == 0 {
		return
	}
	t.flush()
	for _, r := range recordings {
		t.currentCounter(r.limit, r.account, owner.Account)
	}
	t.load()
	var overlent []*counter
	for _, r := range recordings {
		open, openPeriod := t.currentCounter(r.limit, r.account, owner.Account)
		open.endUS = openPeriod.EndUS
		overlent = t.measureRecorded(overlent, r, open, nil)
	}
	t.recall(overlent)
}

func (t *txn) postRecording(r *recording) {
	totals, by := Totals{Used: r.Amount, Requests: 1}, owner.ID(r.Key)
	if r.key.GetInternal() {
		totals.Internal = r.Amount
	}
	for _, of := range slices.Compact([]owner.ID{by, owner.Account}) {
		c := t.counter(r.total.of(of))
		c.endUS = r.period.EndUS
		c.add(totals)
		r.total.attribute(of, r.under, totals.figures())
	}
	labels := make([]*edgev1.Label, 0, len(r.Dimensions))
	for name, value := range r.Dimensions {
		labels = append(labels, &edgev1.Label{Name: name, Value: value})
	}
	hour := min(cmp.Or(r.AtUS, t.nowUS), t.nowUS) / hourUS
	t.recordBy(historyID{r.Account, hour, r.limit.Id, r.period.StartUS, r.Key, recordedRouteID}, dimensionsOf(labels), totals)
}

// measureRecorded adds a counter to a list if proxies now hold more of it than is left.
func (t *txn) measureRecorded(overlent []*counter, r *recording, c *counter, key *edgev1.Key) []*counter {
	bound, capped := t.policy.Cap(r.limit, r.account.Account, key)
	if !capped {
		return overlent
	}
	standing := t.balanceOf(c, t.policy.countedOwner(r.limit, r.account.Account, c.owner), bound)
	if t.measure(c, standing); c.lent > 0 && c.lent.Plus(c.credits.promised(c, t.nowUS)) > standing.Room() {
		return append(overlent, c)
	}
	return overlent
}
