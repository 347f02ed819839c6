package admission

import (
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/pricing"
	"github.com/allotproxy/allot/shared/render"
)

// Request is one request on its way through a policy. Reset must come first.
type Request struct {
	progress
	// The rest keeps its storage from one request to the next.
	Call   pricing.Call
	Checks []Check
	// Dimensions has the name and the value of each of the route's dimensions, once the request is priced. Each ends with a zero byte.
	Dimensions []byte
	meters     []render.Meter
	costs      []amount.Amount
	refusal    render.Refusal
	lease      Lease
	// values has one for each of the route's charges, if any of them counts by value. They are views of valueText.
	values    []string
	valueText []byte
}

type progress struct {
	Rules    *Rules
	Head     Head
	Caller   Caller
	Body     Body
	Response Response
	// NowUS is the control plane's time when the checks were listed. It decides their periods.
	NowUS  int64
	Routed bool
	// Claims is needed only by a policy that reads them.
	Claims pricing.Claims
	// Stranger is true for a request without a credential, on a route where that is optional.
	Stranger bool
	// HasOtherOwners is true if some check is a value's or the whole API's.
	HasOtherOwners bool

	// A fault is answered only once the caller's limits are known, since errors carry their headers too.
	fault   render.Refusal
	faulted bool
	// taken is how many of the first checks are per-IP limits that have been charged already.
	taken int
}

// Caller is who made a request.
type Caller struct {
	Account string
	// Plan is nil until the caller is known, and on a public route.
	Plan *edgev1.Plan
	// Owner is the caller's key, or owner.Keyless.
	Owner               owner.ID
	Internal, Suspended bool
	Labels              [][2]string
	AnchorUS, RenewedUS int64
	// The overrides are read only by CheckAll, so they need last no longer.
	AccountOverrides, KeyOverrides []*edgev1.Override
}

// Reset starts a new request, and keeps the storage of the last.
func (r *Request) Reset(rules *Rules) {
	r.progress = progress{}
	r.Rules, r.Checks = rules, r.Checks[:0]
}

// Identified follows each setting of Caller, which is set again when the caller's terms have changed.
func (r *Request) Identified() {
	if r.Caller.Suspended && r.Caller.Plan != nil {
		r.fault, r.faulted = render.Refusal{Cause: render.Suspended}, true
	}
}

// noteFault keeps the request's first fault.
func (r *Request) noteFault(fault *pricing.Fault) {
	if fault != nil && !r.faulted {
		r.fault = render.Refusal{Cause: render.BadRequest, Status: fault.Status, Code: fault.Code, Message: fault.Message}
		r.faulted = true
	}
}

// ReadFacts fills in what a response may say of the request, but for its id.
func (r *Request) ReadFacts(facts *render.Facts) {
	*facts = render.Facts{NowUS: r.NowUS, Origin: r.Head.Origin}
	if r.Routed {
		facts.Route, facts.Meters = r.Call.Route(), r.meters
	}
	if caller := &r.Caller; caller.Plan != nil {
		facts.Account, facts.Plan, facts.KeyID, facts.Labels = caller.Account, caller.Plan.Name, caller.Owner.Key(), caller.Labels
	}
}
