package stripe

import (
	"cmp"
	"context"
	"hash/crc32"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
)

// Senders is how many batches a running replica sends at once.
const Senders = 4

const (
	// attemptFor leaves time for a full batch.
	attemptFor = 4 * time.Minute
	// lockFor is how long others leave a batch alone. The last request of a replica
	// that has crashed or frozen is over by then, so they see what it made.
	lockFor      = attemptFor + time.Minute
	recordWithin = 5 * time.Second
	// candidates lets replicas that race for the first due batch each get one.
	candidates = 8
)

// waits are the pauses after each failed attempt but the last: about three days in all.
var waits = []time.Duration{
	5 * time.Second, 30 * time.Second, 2 * time.Minute, 10 * time.Minute, 30 * time.Minute,
	time.Hour, 3 * time.Hour, 6 * time.Hour, 12 * time.Hour, 24 * time.Hour, 24 * time.Hour,
}

// Deliver sends what is due, atOnce at a time. Once ctx ends it takes no more, but
// finishes those that it has unless the replica is stopping. Stripe's failure is not an error.
func (e *Exporter) Deliver(ctx context.Context, atOnce int) error {
	if !e.Enabled() {
		return nil
	}
	first, err := e.lockNext(ctx)
	if first == nil {
		return err
	}
	errs := make([]error, atOnce)
	var senders sync.WaitGroup
	senders.Go(func() { errs[0] = cmp.Or(e.deliver(ctx, first), e.deliverRest(ctx)) })
	for i := 1; i < atOnce; i++ {
		senders.Go(func() { errs[i] = e.deliverRest(ctx) })
	}
	senders.Wait()
	return cmp.Or(errs...)
}

func (e *Exporter) deliverRest(ctx context.Context) error {
	for ctx.Err() == nil {
		b, err := e.lockNext(ctx)
		if b == nil {
			return err
		}
		if err := e.deliver(ctx, b); err != nil {
			return err
		}
	}
	return nil
}

// lockNext takes a due batch, if there is one. It stores the customer before Stripe
// hears of it, so that a later attempt knows where to look.
func (e *Exporter) lockNext(ctx context.Context) (locked *batch, err error) {
	// A lock that commits as ctx ends must not be left without its attempt.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), recordWithin)
	defer cancel()
	var due []*batch
	err = e.deps.DB.Read(ctx, func(tx *store.Tx) error {
		due = readBatches(tx, "WHERE next_us > 0 AND next_us <= $1 ORDER BY next_us, account, statement, part LIMIT $2", e.nowUS(), candidates)
		return nil
	})
	if err != nil || len(due) == 0 {
		return nil, err
	}
	err = e.deps.DB.Write(ctx, func(tx *store.Tx) error {
		for _, b := range due {
			b.billTo(ledger.StripeCustomers(tx, b.account)[0])
			if b.Attempts, b.nextUS = b.Attempts+1, e.nowUS()+lockFor.Microseconds(); b.save(tx) {
				locked = b
				break
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return locked, nil
}

// deliver makes one attempt, and records it even during a shutdown.
func (e *Exporter) deliver(ctx context.Context, b *batch) error {
	ctx = context.WithoutCancel(ctx)
	sending, stop := context.WithTimeout(ctx, attemptFor)
	defer stop()
	go func() {
		select {
		case <-e.deps.Stopping:
			stop()
		case <-sending.Done():
		}
	}()
	logger := e.deps.Logger.With("account", b.account, "statement", b.statement)
	switch f := (&attempt{batch: b, api: e.client.api, logger: logger}).run(sending); {
	case f == nil:
		b.state, b.nextUS, b.Failure = sent, 0, ""
	case f.kind == refused || b.wait() == 0:
		b.state, b.nextUS, b.Failure = failed, 0, f.message
		logger.Error("gave up sending to Stripe", "cause", f.message)
	default:
		b.nextUS, b.Failure = e.nowUS()+b.wait().Microseconds(), f.message
		logger.Warn("sending to Stripe will be tried again", "attempt", b.Attempts, "cause", f.message)
	}
	ctx, cancel := context.WithTimeout(ctx, recordWithin)
	defer cancel()
	return e.deps.DB.Write(ctx, func(tx *store.Tx) error {
		b.save(tx) // If another replica has taken over, it finds in Stripe what this one sent.
		return nil
	})
}

// wait is the pause if the present attempt fails, or zero if it is the last. It is up to a
// tenth longer than planned, so that batches that failed together do not return together.
func (b *batch) wait() time.Duration {
	if b.Attempts > len(waits) {
		return 0
	}
	planned := waits[b.Attempts-1]
	return planned + planned/1000*time.Duration(crc32.ChecksumIEEE([]byte(b.Items[0].ID))%100)
}
