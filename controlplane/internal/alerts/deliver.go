package alerts

import (
	"cmp"
	"context"
	"hash/crc32"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

// Senders is how many webhooks a running replica sends at once.
const Senders = 16

const (
	roundsInPass = 64
	// lockFor is how long others leave a locked delivery alone. It covers a crash in mid-attempt.
	lockFor      = time.Minute
	recordWithin = 5 * time.Second
	keepFor      = 30 * 24 * time.Hour
	prunedAtOnce = 5000
)

// waits are the pauses after each failed attempt but the last: about three days in all.
var waits = []time.Duration{
	5 * time.Second, 30 * time.Second, 2 * time.Minute, 10 * time.Minute, 30 * time.Minute,
	time.Hour, 3 * time.Hour, 6 * time.Hour, 12 * time.Hour, 24 * time.Hour, 24 * time.Hour,
}

// attempt is one try at a delivery.
type attempt struct {
	id, account string
	body        []byte
	// number counts from 1.
	number int
	answer
}

// Deliver sends what is due, atOnce at a time, until it is done or ctx has no
// time for more. With 1 it starts no goroutine. An endpoint's failure is not an error.
func (o *Outbox) Deliver(ctx context.Context, atOnce int) error {
	if !o.Wanted() {
		return nil
	}
	if err := cmp.Or(o.takeThresholds(ctx), o.takeEvents(ctx), o.takeFailedChanges(ctx)); err != nil {
		return err
	}
	for range roundsInPass {
		if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) < attemptTimeout+recordWithin {
			break
		}
		o.endpoint.secrets.reload(o.deps.Logger)
		most := o.throttle.allows(o.deps.Now(), atOnce)
		if gone, err := o.isGone(ctx); err != nil || gone || most == 0 {
			return err
		}
		attempts, err := o.lockDue(ctx, most)
		if err != nil || len(attempts) == 0 {
			return err
		}
		var others sync.WaitGroup
		for _, a := range attempts[1:] {
			others.Go(func() { o.try(ctx, a) })
		}
		o.try(ctx, attempts[0])
		others.Wait()
		o.throttle.heed(o.deps.Now(), attempts)
		if err := o.record(ctx, attempts); err != nil {
			return err
		}
	}
	return nil
}

func (o *Outbox) try(ctx context.Context, a *attempt) {
	if a.answer = o.endpoint.send(ctx, a.id, a.body); a.accepted() {
		return
	}
	if ctx.Err() != nil {
		a.result = "cut short by a shutdown"
	}
	o.lastFailure.Store(&failure{o.nowUS(), a.result})
}

// lockDue takes due deliveries by counting their attempts up, which only one replica can do.
func (o *Outbox) lockDue(ctx context.Context, most int) (locked []*attempt, err error) {
	var due []*attempt
	err = o.deps.DB.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT id, account, body, attempts + 1 FROM deliveries WHERE next_us > 0 AND next_us <= $1 ORDER BY next_us LIMIT $2",
			store.Args{o.nowUS(), most}, func(row store.Row) {
				a := &attempt{}
				row.Scan(&a.id, &a.account, &a.body, &a.number)
				due = append(due, a)
			})
		return nil
	})
	if err != nil || len(due) == 0 {
		return nil, err
	}
	// Rows are locked in one order, so replicas cannot deadlock.
	slices.SortFunc(due, func(a, b *attempt) int { return cmp.Compare(a.id, b.id) })
	err = o.deps.DB.Write(ctx, func(tx *store.Tx) error {
		for _, a := range due {
			if tx.Exec("UPDATE deliveries SET attempts = $2, next_us = $3 WHERE id = $1 AND attempts + 1 = $2 AND state = $4",
				a.id, a.number, o.nowUS()+lockFor.Microseconds(), pending) > 0 {
				locked = append(locked, a)
			}
		}
		return nil
	})
	return locked, err
}

// record outlasts a shutdown, or a webhook that was accepted would be sent again.
func (o *Outbox) record(ctx context.Context, attempts []*attempt) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), recordWithin)
	defer cancel()
	return o.deps.DB.Write(ctx, func(tx *store.Tx) error {
		const update = "UPDATE deliveries SET result = $3, state = $4, next_us = $5 WHERE id = $1 AND attempts = $2"
		for _, a := range attempts {
			switch {
			case a.accepted():
				// Only now does the body go, since Resend needs that of a failed one.
				tx.Exec("UPDATE deliveries SET result = $3, state = $4, next_us = 0, body = $5 WHERE id = $1 AND attempts = $2",
					a.id, a.number, a.result, delivered, []byte{})
			case a.status == http.StatusGone && o.isMarked(tx):
				tx.Exec(update, a.id, a.number, a.result, pending, o.nowUS())
			case a.status == http.StatusGone:
				tx.Exec(update, a.id, a.number, a.result, failed, o.endpoint.mark)
			case a.number > len(waits):
				tx.Exec(update, a.id, a.number, a.result, failed, neverUS)
				o.deps.Logger.Error("gave up on a webhook", "id", a.id, "account", a.account, "result", a.result)
			default:
				tx.Exec(update, a.id, a.number, a.result, pending, o.nowUS()+a.wait().Microseconds())
				o.deps.Logger.Warn("a webhook will be tried again", "id", a.id, "attempt", a.number, "result", a.result)
			}
		}
		return nil
	})
}

// wait is up to a tenth longer than planned, so that webhooks that failed together do not return together.
func (a *attempt) wait() time.Duration {
	planned := max(waits[a.number-1], a.retryAfter)
	return planned + planned/1000*time.Duration(crc32.ChecksumIEEE([]byte(a.id))%100)
}

// Prune forgets some finished deliveries that are past their retention, but none that marks an endpoint as gone.
func (o *Outbox) Prune(ctx context.Context) error {
	if !o.Wanted() {
		return nil
	}
	return o.deps.DB.Write(ctx, func(tx *store.Tx) error {
		var old []store.Args
		tx.Query("SELECT id FROM deliveries WHERE raised_us < $1 AND state <> $2 AND next_us <= $3 ORDER BY raised_us, id LIMIT $4",
			store.Args{o.nowUS() - keepFor.Microseconds(), pending, neverUS, prunedAtOnce}, func(row store.Row) {
				var id string
				row.Scan(&id)
				old = append(old, store.Args{id})
			})
		tx.ExecMany("DELETE FROM deliveries WHERE id = $1", old)
		return nil
	})
}
