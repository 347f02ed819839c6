package admission

import (
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// MaxHolds bounds the holds that one request takes or releases in one gauge.
const MaxHolds = 1024

// Response is how far the upstream's response has come.
type Response struct {
	// Status is zero until the upstream answers.
	Status int
	// Priced is true if a cost or a hold's id is read from the body.
	Priced bool
	// Complete is true when no more of it will come.
	Complete bool
}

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
	awaitsResponse := r.Response.Priced && !r.Response.Complete
	switch {
	case !c.Open:
		return Ending{}
	case c.Limit.Kind == edgev1.Kind_KIND_IN_FLIGHT:
		return Ending{Ready: r.Response.Complete}
	case c.Limit.OnSuccess && !terms.IsSuccess(r.Rules.Policy, r.Response.Status):
		return Ending{Ready: true}
	case c.Limit.Kind == edgev1.Kind_KIND_GAUGE && awaitsResponse:
		return Ending{}
	case c.Limit.Kind == edgev1.Kind_KIND_GAUGE:
		return r.gaugeEnding(c)
	case c.Charge.Upload:
		return Ending{Ready: r.Body.Ended || r.Response.Complete, Charged: true, Cost: c.Cost}
	case c.Charge.Final == nil:
		return Ending{Ready: true, Charged: true, Cost: c.Cost}
	case awaitsResponse:
		return Ending{}
	}
	cost, read := r.Call.Final(c.chargeIndex)
	// A key's second cap has the same cost as the account's, which has counted it.
	return Ending{Ready: true, Charged: true, Cost: cost, Unreadable: !read && c.Posting != edgev1.Posting_POSTING_KEY}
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

// expectedHolds counts the ids that the request names. Those that only the response
// names are taken to be one for each unit of the cost.
func (r *Request) expectedHolds(c *Check) int {
	if program := c.holdProgram(); program != nil {
		if named := len(r.Call.HoldIDs(program)); named > 0 {
			return min(named, MaxHolds)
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
