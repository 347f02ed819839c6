package state

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Client gives the address, with its port, that a request came from.
type Client interface{ Address() string }

// Reservation is what one request has in shared data, from its first attempt until it has settled.
type Reservation struct {
	// Versions name the terms that the request is decided on, and priced on however late it settles.
	Versions entry.Versions

	store   *Store
	request *admission.Request
	client  Client
	network table.ID
	// shares are in the order of the caller's entries.
	shares []share
	// A parked request waits for a receipt of awaited, which then had the stamp awaitedSince.
	awaited      table.ID
	awaitedSince stamp
	// admitted is true once Open has been called, and open counts the checks that are still open.
	admitted bool
	open     int
}

// share is a request's part in one owner's entry.
type share struct {
	owner owner.ID
	entry table.ID
	asked demand
	// confirmedIn is the start of the entry's latest liveness check that the request has answered.
	confirmedIn time.Duration
}

// carries reports whether a check's counter is in the share's entry.
func (sh *share) carries(c *admission.Check) bool {
	return c.Scope == admission.Leased && c.Owner.Carrier() == sh.owner
}

// Reset starts the reservation of a new request, and keeps the storage of the last.
func (r *Reservation) Reset(store *Store, request *admission.Request, client Client) {
	shares := r.shares[:0]
	*r = Reservation{}
	r.store, r.request, r.client, r.shares = store, request, client, shares
}

// Account names the entry of the request's account, once the request has made an attempt on it or has waited for room.
func (r *Reservation) Account() (_ table.ID, known bool) {
	if len(r.shares) == 0 || r.shares[0].owner != owner.Account {
		return table.ID{}, false
	}
	return r.shares[0].entry, true
}

// shareOf finds the share of a check's owner. Every owner of a check has had its entry loaded.
func (r *Reservation) shareOf(c *admission.Check) int {
	i := len(r.shares) - 1
	for i > 0 && r.shares[i].owner != c.Owner {
		i--
	}
	return i
}

// Open follows the commit that admits the request.
func (r *Reservation) Open() { r.admitted, r.open = true, r.request.OpenChecks() }

// Unsettled reports whether any check is still open.
func (r *Reservation) Unsettled() bool { return r.open > 0 }

// Confirm shows that the request is alive. Call it several times in each entry.LivenessInterval.
func (r *Reservation) Confirm(now time.Duration) {
	for i := range r.shares {
		if sh := &r.shares[i]; r.hasOpen(sh) {
			r.revisit(sh, now, func(*entry.Entry) {})
		}
	}
	r.confirmLocal(now)
}

func (r *Reservation) hasOpen(sh *share) bool {
	for i := range r.request.Checks {
		if c := &r.request.Checks[i]; sh.carries(c) && c.Open {
			return true
		}
	}
	return false
}

// revisit changes an entry that the request has pinned, and first answers its liveness check if that is new.
func (r *Reservation) revisit(sh *share, now time.Duration, change func(*entry.Entry)) (found bool) {
	var checkAt time.Duration
	found = r.store.Update(sh.entry, now, func(e *entry.Entry) {
		if checkAt = e.LivenessCheckAt; checkAt != sh.confirmedIn {
			r.confirmReservation(sh, e)
		}
		change(e)
	})
	sh.confirmedIn = checkAt
	return found
}

func (r *Reservation) confirmReservation(sh *share, e *entry.Entry) {
	e.ConfirmPin()
	for i := range r.request.Checks {
		// In the middle of a commit, every check is a reservation.
		if c := &r.request.Checks[i]; sh.carries(c) && (c.Open || !r.admitted) {
			e.ConfirmHolds(c.HoldRoom)
			if counter := e.Counter(c.Limit, c.Period.StartUS); counter != nil {
				counter.Confirm(c.Cost)
			}
		}
	}
}

// Extend adds to an open check's reservation, if the cap has room. It does not go by
// the lease, because the proxy would have to buffer an upload while it waited for one.
func (r *Reservation) Extend(c *admission.Check, extra amount.Amount, now time.Duration) (fits bool) {
	if c.Scope == admission.Local {
		counters, use := r.localCounter(c)
		found := counters.Take(use, extra, now)
		c.Level, fits = found.Level, !found.Short || !c.Enforced
	} else {
		r.revisit(&r.shares[r.shareOf(c)], now, func(e *entry.Entry) {
			counter := e.Counter(c.Limit, c.Period.StartUS)
			if fits = counter != nil; !fits {
				return
			}
			e.Read(counter, c, now)
			c.Reserved = 0 // It is mostly the upload's own, so a short wait would not help.
			if fits = !c.Enforced || !c.Overflows(extra); fits {
				counter.Reserve(extra)
				c.Level, e.UsedAt = c.Level.Plus(extra), now
			}
		})
	}
	if fits {
		c.Cost += extra
	}
	return fits
}

// spend turns a check's reservation into a charge of cost.
func (r *Reservation) spend(e *entry.Entry, c *admission.Check, cost amount.Amount, now time.Duration) {
	counter := e.Counter(c.Limit, c.Period.StartUS)
	counter.Release(c.Cost)
	counter.Spend(cost, c.Limit, c.Cap, now)
	switch {
	case !admission.IsTallied(c.Limit):
	case c.Limit.Kind == edgev1.Kind_KIND_QUOTA:
		r.record(e, counter, c, cost, 1)
	case c.Verdict == admission.Shadowed:
		r.record(e, counter, c, 0, 0)
	}
}

// record tallies usage under the hour in which the request was admitted.
func (r *Reservation) record(e *entry.Entry, counter *entry.Counter, c *admission.Check, cost amount.Amount, requests int64) {
	if counter == nil {
		return
	}
	request := r.request
	usage := entry.Tally{Amount: cost, Requests: requests, Line: entry.Line{
		Key: request.Caller.Owner.Key(), Route: request.Call.Route().Id, Hour: int32(request.NowUS / time.Hour.Microseconds()),
		Posting: uint8(c.Posting), Internal: request.Caller.Internal,
	}}
	if c.Verdict == admission.Shadowed {
		usage.ShadowRefusals = 1
	}
	e.Record(counter, usage, r.Versions, request.Dimensions)
}
