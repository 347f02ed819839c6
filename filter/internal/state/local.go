package state

import (
	"time"

	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/filter/internal/local"
	"github.com/allotproxy/allot/filter/internal/stats"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func (r *Reservation) localCounter(c *admission.Check) (*local.Counters, local.Use) {
	use := local.Use{
		Limit: c.Limit, Cap: c.Cap, StartUS: c.Period.StartUS, Left: admission.TimeLeft(c.Period, r.request.NowUS), ConfirmedAt: c.ConfirmedAt,
	}
	if !c.PerIP() {
		account, _ := r.Account() // The whole API's entry needs none.
		// Values that share a bucket share a counter here, which bounds them and can only refuse early.
		if use.Subject = r.store.entryOf(account, c.Owner, c.IsValue()); c.IsValue() {
			use.Subject[1] = account[1]
		}
		return r.store.callers, use
	}
	use.Subject = r.Network()
	return r.store.addresses, use
}

// Network names the client by its address. The proxy is asked for that only once.
func (r *Reservation) Network() table.ID {
	if r.network == (table.ID{}) {
		r.network = credential.Network(r.client.Address())
	}
	return r.network
}

func takesLocal(c *admission.Check) bool {
	return c.Scope == admission.Local && c.Charge != nil && c.Cost > 0
}

// takeLocal charges the pending checks' local counters, all or none.
func (r *Reservation) takeLocal(now time.Duration) Result {
	pending := r.request.Pending()
	for i := range pending {
		c := &pending[i]
		if !takesLocal(c) {
			continue
		}
		counters, use := r.localCounter(c)
		switch found := counters.Take(use, c.Cost, now); {
		case !found.Short && !found.TableFull:
			c.Level, c.ResetIn, c.ConfirmedAt = found.Level, found.ResetIn, now
		case !c.Enforced:
			c.Cost = 0
		case found.Short:
			r.returnLocal(pending[:i], now)
			return LostRace
		default:
			r.returnLocal(pending[:i], now)
			r.store.stats.Add(stats.TableFull)
			return TableFull
		}
	}
	return Committed
}

// returnLocal undoes takeLocal for some checks.
func (r *Reservation) returnLocal(checks []admission.Check, now time.Duration) {
	for i := range checks {
		if c := &checks[i]; takesLocal(c) {
			counters, use := r.localCounter(c)
			counters.Adjust(use, -c.Cost, now)
		}
	}
}

// confirmLocal keeps the request's slots in local in-flight limits from being taken for a dead VM's.
func (r *Reservation) confirmLocal(now time.Duration) {
	for i := range r.request.Checks {
		if c := &r.request.Checks[i]; c.Open && takesLocal(c) && c.Limit.Kind == edgev1.Kind_KIND_IN_FLIGHT {
			counters, use := r.localCounter(c)
			counters.Confirm(use, c.Cost, now)
			c.ConfirmedAt = now
		}
	}
}

// Abandon is for a request that will not be forwarded. Its per-IP charges stand,
// since they count attempts, but what they only reserved is given back.
func (r *Reservation) Abandon(now time.Duration) {
	kept := r.request.Kept()
	for i := range kept {
		if kept[i].Deferred {
			r.returnLocal(kept[i:i+1], now)
		}
	}
	r.request.DropChecks()
}

// Undo gives back all per-IP charges, for a request that starts again and will be charged again.
func (r *Reservation) Undo(now time.Duration) {
	r.returnLocal(r.request.Kept(), now)
	r.request.DropChecks()
}
