package admission

import (
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/pricing"
)

// MaxHolds bounds the holds that one request takes or releases in one gauge.
const MaxHolds = 1024

// Ending is what an open check comes to.
type Ending struct {
	// Ready is false while more of the request or the response is needed.
	Ready bool
	// Charged is false if the reservation is given back.
	Charged bool
	Cost    amount.Amount
	// Holds are the ids that a gauge takes or releases. If Unnamed is set, the
	// caller makes them with GenerateHolds.
	Holds   []string
	Unnamed bool
	// Unreadable is true if the response lacked a cost or an id that the policy looks for.
	Unreadable bool
	// Estimated is true if Cost stands in for a cost that the response did not give.
	Estimated bool
	// Price is the expression that gave Cost, if that is the policy's price for the call's outcome.
	Price *edgev1.Program
}

// OpenChecks opens the checks that admission leaves to be settled, and counts them.
func (r *Request) OpenChecks() (count int) {
	for i := range r.Checks {
		if c := &r.Checks[i]; c.Deferred && c.Scope != Uncounted {
			c.Open = true
			count++
		}
	}
	return count
}

// Ending says what a check comes to, from what is known by now.
func (r *Request) Ending(c *Check) Ending {
	response := &r.Response
	awaitsResponse := response.Priced && !response.Complete
	switch {
	case !c.Open:
		return Ending{}
	case c.Limit.Kind == edgev1.Kind_KIND_IN_FLIGHT:
		return Ending{Ready: response.Complete}
	case r.awaitsOutcome(c), c.Limit.OnSuccess && response.awaitsGRPCStatus():
		return Ending{}
	}
	if price := r.outcomePrice(c); price != nil {
		return r.outcomeEnding(c, price)
	}
	switch {
	case c.Limit.OnSuccess && !r.succeeded():
		return Ending{Ready: true}
	case c.Limit.Kind == edgev1.Kind_KIND_GAUGE && awaitsResponse:
		return Ending{}
	case c.Limit.Kind == edgev1.Kind_KIND_GAUGE:
		return r.gaugeEnding(c)
	case c.Charge.Upload:
		return Ending{Ready: r.Body.Ended || response.Complete, Charged: true, Cost: c.Cost}
	case c.Charge.Final != nil && awaitsResponse && !r.Call.IsFree(c.chargeIndex):
		return Ending{}
	}
	return r.costEnding(c)
}

// awaitsOutcome is false once a status of failure has ruled out the only outcome that has a price.
func (r *Request) awaitsOutcome(c *Check) bool {
	return !r.Response.Complete && (c.Charge.GetUpstreamFailed() != nil || c.Charge.GetClientLeft() != nil && r.Outcome() != UpstreamFailed)
}

// outcomePrice gives nil if the policy has none for the way in which the call ended.
func (r *Request) outcomePrice(c *Check) *edgev1.OutcomePrice {
	switch outcome := r.Outcome(); {
	case outcome == UpstreamFailed:
		return c.Charge.GetUpstreamFailed()
	// No upstream can have served a request that was never whole.
	case outcome == ClientLeft && (r.Body.Ended || r.Response.Status != 0):
		return c.Charge.GetClientLeft()
	}
	return nil
}

func (r *Request) outcomeEnding(c *Check, price *edgev1.OutcomePrice) Ending {
	if cost, ok := r.Call.Estimate(price.Cost); ok {
		return Ending{Ready: true, Charged: cost > 0, Cost: cost, Estimated: cost > 0 && c.Charge.Final != nil, Price: price.Cost}
	}
	return r.costEnding(c)
}

func (r *Request) costEnding(c *Check) Ending {
	if c.Charge.Final == nil {
		return Ending{Ready: true, Charged: true, Cost: c.Cost}
	}
	cost, read := r.Call.Final(c.chargeIndex)
	// A key's second cap has the same cost as the account's, which has counted it.
	return Ending{Ready: true, Charged: true, Cost: cost, Unreadable: !read && c.Posting != edgev1.Posting_POSTING_KEY, Estimated: !read && cost > 0}
}

func (r *Request) gaugeEnding(c *Check) Ending {
	ending := Ending{Ready: true, Charged: true, Cost: c.Cost, Unnamed: true}
	if program := c.holdProgram(); program != nil {
		ids := r.Call.HoldIDs(program)
		ending.Holds, ending.Unnamed = ids[:min(len(ids), MaxHolds)], len(ids) == 0
		ending.Unreadable = len(ids) == 0 || len(ids) > MaxHolds
	}
	return ending
}

// checkHoldCount refuses a request that itself names more holds than it could take or release.
func (r *Request) checkHoldCount(c *Check) {
	if c.HoldRoom > MaxHolds {
		c.HoldRoom = 0
		r.noteFault(&pricing.Fault{
			Status: 400, Code: "invalid_field", Message: c.holdProgram().Source + " has more than " + strconv.Itoa(MaxHolds) + " ids",
		})
	}
}

// expectedHolds counts the ids that the request names. Those that only the response
// names are taken to be one for each unit of the cost.
func (r *Request) expectedHolds(c *Check) int {
	if program := c.holdProgram(); program != nil {
		if named := len(r.Call.HoldIDs(program)); named > 0 {
			return named
		}
	}
	return int(min(max(c.Cost.Ceil(), 1), MaxHolds))
}

func (c *Check) holdProgram() *edgev1.Program {
	if c.Release != nil {
		return c.Release.HoldIds
	}
	return c.Charge.HoldIds
}

// GenerateHolds gives each whole unit of a cost an id, so that an admin can list and release it.
func GenerateHolds(seed uint64, cost amount.Amount) []string {
	ids := make([]string, min(cost.Ceil(), MaxHolds))
	for i := range ids {
		ids[i] = "hold_" + strconv.FormatUint(seed|1<<63, 16) + "_" + strconv.Itoa(i+1)
	}
	return ids
}
