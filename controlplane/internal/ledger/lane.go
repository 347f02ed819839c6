package ledger

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// maxGroupWeight bounds how long one transaction keeps its accounts locked.
	maxGroupWeight = 1024
	// longestTurn is how long a commit may hold up its lane. One that takes longer is
	// probably waiting for a lock that later calls do not need.
	longestTurn = 250 * time.Millisecond
	// groupTimeout stands in for the callers' own, since one that hangs up must not fail the rest.
	groupTimeout = 10 * time.Second
)

var errGroupAborted = errors.New("the transaction that this call had joined was aborted")

// lane settles the calls that wait for it together, in one transaction, so that
// they share its statements and its commit. A lone call waits for nobody. The
// callers take turns at the work, so a lane needs no goroutine.
type lane struct {
	turn chan struct{}

	mu      sync.Mutex
	waiting []*waiter
}

// waiter is one call's batches in a lane.
type waiter struct {
	batches []*batch
	weight  int
	done    chan error
}

// newLanes makes one for each writer, and one for the whole API if writers can run at once.
func newLanes(writers int) []lane {
	lanes := make([]lane, writers+min(writers-1, 1))
	for i := range lanes {
		lanes[i].turn = make(chan struct{}, 1)
	}
	return lanes
}

// submit returns once some caller has run commit on a group that has these batches.
func (l *lane) submit(ctx context.Context, batches []*batch, commit func(context.Context, []*batch) error) error {
	w := &waiter{batches: batches, done: make(chan error, 1)}
	for _, batch := range batches {
		w.weight += batch.weight()
	}
	l.mu.Lock()
	l.waiting = append(l.waiting, w)
	l.mu.Unlock()
	for {
		select {
		case err := <-w.done:
			return err
		case l.turn <- struct{}{}:
			if !l.queued(w) {
				<-l.turn
				return <-w.done
			}
			l.commitNext(ctx, commit)
		case <-ctx.Done():
			if l.leave(w) {
				return ctx.Err()
			}
			return <-w.done
		}
	}
}

// commitNext commits the next group, and gives up the turn.
func (l *lane) commitNext(ctx context.Context, commit func(context.Context, []*batch) error) {
	group, batches := l.takeGroup()
	endTurn := sync.OnceFunc(func() { <-l.turn })
	overdue := time.AfterFunc(longestTurn, endTurn)
	err := errGroupAborted // It stands if commit panics.
	defer func() {
		for _, w := range group {
			w.done <- err
		}
		overdue.Stop()
		endTurn()
	}()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), groupTimeout)
	defer cancel()
	err = commit(ctx, batches)
}

// takeGroup takes the waiters that have waited longest.
func (l *lane) takeGroup() (group []*waiter, batches []*batch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	weight := 0
	for _, w := range l.waiting {
		if weight += w.weight; len(group) > 0 && weight > maxGroupWeight {
			break
		}
		group, batches = append(group, w), append(batches, w.batches...)
	}
	l.waiting = slices.Delete(l.waiting, 0, len(group))
	return group, batches
}

func (l *lane) queued(w *waiter) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Contains(l.waiting, w)
}

// leave takes a waiter out of the queue, and reports false if it is already in a group.
func (l *lane) leave(w *waiter) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	at := slices.Index(l.waiting, w)
	if at >= 0 {
		l.waiting = slices.Delete(l.waiting, at, at+1)
	}
	return at >= 0
}
