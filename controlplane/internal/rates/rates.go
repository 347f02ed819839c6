// Package rates shares buckets, sliding windows and in-flight limits among
// proxies, in memory or in Redis.
//
// A counter has committed use, and at most one lease for each proxy. Nothing is
// lent unless use and leases together fit in the capacity. A lease is neither
// refilled nor aged: that starts when it is reported spent, or expires and is
// presumed spent. So a limit holds however late in its life a lease is used.
//
// A store that loses its state forgets use and leases that came to at most one
// capacity, so that is the most by which each loss lets a counter pass its limit.
package rates

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	// leaseTTL is how long a proxy may spend a lease.
	leaseTTL = 10 * time.Second
	// leaseLife is how long the store holds it open: longer, as a proxy's clock may run slow.
	leaseLife = leaseTTL + leaseTTL/100
	// sequenceMemory is how long a repeat is recognised once a proxy holds nothing.
	sequenceMemory = 15 * time.Minute
	recallInterval = 100 * time.Millisecond
)

// ErrInvalid marks a request that no store, or this store, will ever accept.
// Any other error means that the store is unavailable.
var ErrInvalid = errors.New("invalid rate request")

// Request settles one proxy's lease of one counter, and asks for the next.
type Request struct {
	Account string
	// Key is zero for the account's own counter.
	Limit, Key uint64
	// Kind is a bucket, a window or in-flight. Each has a counter of its own.
	Kind edgev1.Kind
	// Max and Capacity are as in terms.Cap. Changing them keeps what was used,
	// except that a bucket's debt is forgiven. When Max is unlimited or
	// zero, earlier leases are settled and nothing else is counted or lent.
	Max, Capacity amount.Amount
	Span          time.Duration
	// CarriesDebt lets a report take a bucket below empty, as a window's always can.
	// The leases that are out are then recalled, since nothing backs them.
	CarriesDebt bool

	Proxy string
	// A repeat of the last Sequence settles nothing and renews the same lease,
	// or is lent afresh if that has expired. An older one changes nothing.
	Sequence uint64
	// Spent counts from SpentAgo before now, and may exceed the lease.
	Spent    amount.Amount
	SpentAgo time.Duration
	Demand   lend.Demand
	Proxies  int

	// Now is the memory store's clock. Redis uses its own.
	Now time.Time
}

// Result is a counter's state after a request. See edgev1.Lease.
type Result struct {
	// Used is committed use only, so it is always zero for an in-flight limit.
	Held, Used amount.Amount
	// RetryIn supposes that other proxies spend their leases now. It is zero when
	// Demand.Least was met, or when time alone will never meet it. ResetIn runs
	// until a window's oldest use leaves, or until a bucket is full.
	TTL, RetryIn, ResetIn time.Duration
	Recalling             bool
	// Recall says to publish a recall now: at most one for a counter each 100 ms.
	Recall bool
}

// Store keeps counters. It is safe for concurrent use.
type Store interface {
	// Exchange settles, then lends. It is safe to repeat after an error.
	Exchange(ctx context.Context, r Request) (Result, error)
	// Peek gives Used and ResetIn only, and changes nothing.
	Peek(ctx context.Context, r Request) (Result, error)
	Ping(ctx context.Context) error
	// Identity is the same for stores that share their counters, and empty in memory.
	// It lasts as long as Redis's data does.
	Identity(ctx context.Context) (string, error)
	// Warnings lists what was found amiss when the store was opened.
	Warnings() []string
	Close() error
}

// shape is the part of a request that sizes its counter.
type shape struct {
	max, capacity amount.Amount
	spanUS        int64
	// deepest is the most that a bucket can lack of being full.
	deepest amount.Amount
}

func (r *Request) shape() shape {
	return shape{max: r.Max, capacity: r.Capacity, spanUS: r.Span.Microseconds(), deepest: r.deepest()}
}

func (r *Request) deepest() amount.Amount {
	if r.CarriesDebt {
		return max(r.Capacity, terms.MaxRate)
	}
	return r.Capacity
}

// capped is false for a limit that is unlimited or not in the plan.
func (r *Request) capped() bool { return r.Max > 0 }

func (r *Request) spentAgoUS() int64 { return max(r.SpentAgo.Microseconds(), 0) }

func (r *Request) validate() error {
	timed := r.Kind == edgev1.Kind_KIND_BUCKET || r.Kind == edgev1.Kind_KIND_WINDOW
	d := r.Demand
	switch {
	case !timed && r.Kind != edgev1.Kind_KIND_IN_FLIGHT:
		return fmt.Errorf("%w: %v is not a bucket, window or in-flight limit", ErrInvalid, r.Kind)
	case r.Account == "":
		return fmt.Errorf("%w: no account", ErrInvalid)
	case r.capped() && r.Capacity <= 0:
		return fmt.Errorf("%w: a maximum of %v has a capacity of %v", ErrInvalid, r.Max, r.Capacity)
	case r.capped() && timed && r.Span < time.Microsecond:
		return fmt.Errorf("%w: a span of %v is too short", ErrInvalid, r.Span)
	case min(r.Spent, d.Keep, d.Least, d.Need, d.Want, d.Step) < 0:
		return fmt.Errorf("%w: a negative amount", ErrInvalid)
	}
	return nil
}

// duration stops at the longest Duration, where the product would wrap.
func duration(us int64) time.Duration {
	return time.Duration(amount.MulDivFloor(us, int64(time.Microsecond), 1))
}
