package admission

import (
	"strconv"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/pricing"
)

// Body is how far the request's body has come.
type Body struct {
	// Buffered is how many bytes the proxy holds while the request is undecided.
	Buffered int
	Ended    bool
	// Read is true once ReadBody has had it.
	Read bool

	// promised is the length that the headers gave, if they went upstream before an edit. See edit.go.
	promised  int
	untouched bool
}

// AwaitsBody reports whether the price depends on a body that is yet to be read.
// A body that can never be priced becomes the request's fault.
func (r *Request) AwaitsBody() bool {
	if r.faulted || r.Body.Read || !r.Call.NeedsBody() {
		return false
	}
	most := int64(r.Rules.Policy.MaxBodyBytes)
	switch {
	case r.Head.upgrade || r.Head.protocol == grpc:
		r.noteFault(&pricing.Fault{
			Status: 400, Code: "unreadable_body",
			Message: "This route is priced from its body, so it takes neither an upgrade nor a gRPC call.",
		})
	case r.Head.length > most || int64(r.Body.Buffered) > most:
		r.noteFault(&pricing.Fault{
			Status: 413, Code: "body_too_large",
			Message: "The body is larger than the " + strconv.FormatInt(most, 10) + " bytes that this route takes.",
		})
	}
	return !r.faulted
}

// ReadBody takes the whole body, and does not keep it.
func (r *Request) ReadBody(content []byte) {
	r.noteFault(r.Call.ReadBody(content))
	r.Body.Read = true
}

// Price works out the route's costs, once AwaitsBody is false. It gives the
// fault that it found, for whoever wants to explain it. Refusal gives it again.
func (r *Request) Price() (fault *pricing.Fault) {
	if r.faulted {
		return nil
	}
	// What the proxy holds goes upstream on admission, and no event may follow it.
	if body := r.Body; !body.Read && (body.Ended || r.Head.length < 0 && body.Buffered > 0) {
		r.Call.Uploaded(int64(body.Buffered))
	}
	if caller := &r.Caller; caller.Plan != nil {
		r.Call.SetCaller(caller.Account, caller.Plan.Name, caller.Labels, r.Claims)
	}
	if r.costs, fault = r.Call.Quote(r.costs[:0]); fault == nil {
		if r.readDimensions(); r.Rules.countsByValue {
			fault = r.readValues()
		}
	}
	r.noteFault(fault)
	return fault
}

func (r *Request) readDimensions() {
	r.Dimensions = r.Dimensions[:0]
	for i, dimension := range r.Call.Route().Dimensions {
		if value := r.Call.Dimension(i); len(value) > 0 {
			r.Dimensions = append(append(r.Dimensions, dimension.Name...), 0)
			r.Dimensions = append(append(r.Dimensions, value...), 0)
		}
	}
}

// Faulted reports whether the request will be refused whatever its limits say.
func (r *Request) Faulted() bool { return r.faulted }

// UploadExtra gives what an upload costs beyond a check's reservation, now that Call.Uploaded has its new size.
func (r *Request) UploadExtra(c *Check) amount.Amount {
	if !c.Open || c.Charge == nil || !c.Charge.Upload {
		return 0
	}
	cost, _ := r.Call.Final(c.chargeIndex)
	return max(cost-c.Cost, 0)
}
