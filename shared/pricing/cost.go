package pricing

import (
	"cmp"
	"slices"
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/internal/eval"
)

// Quote checks the route's requirements, then appends the up-front cost of each
// of its charges. For an upload that is the cost of the bytes seen so far, or
// else of the declared length, or else of none. After a fault costs is as it was.
func (c *Call) Quote(costs []amount.Amount) ([]amount.Amount, *Fault) {
	if fault := c.checkRequest(); fault != nil {
		return costs, fault
	}
	quoted := costs
	c.free = 0
	for i := range c.rule.charges {
		charge := &c.rule.charges[i]
		cost, ok := c.upFront(charge)
		if !ok {
			return costs, invalidField(c.machine.Problem())
		}
		if charge.final != nil && c.isZero(charge) {
			cost, c.free = 0, c.free|1<<i
		}
		quoted = append(quoted, cost)
	}
	return quoted, nil
}

func (c *Call) isZero(charge *charge) bool {
	for _, price := range charge.outcomes {
		if !c.machine.IsZero(price) {
			return false
		}
	}
	return !charge.upload && c.machine.IsZero(charge.final)
}

// IsFree reports, after Quote, whether a cost from the response is zero whatever the response says,
// as for a model whose price is 0. Nothing is then reserved.
func (c *Call) IsFree(charge int) bool { return charge >= 0 && c.free&(1<<charge) != 0 }

func (c *Call) checkRequest() *Fault {
	if fault := c.checkNotInQuery(); fault != nil {
		return fault
	}
	if c.rule.readsSize {
		size, valid := c.uploaded, true
		if size < 0 {
			size, valid = declaredLength(c.headers)
		}
		if !valid {
			return invalidBody("the Content-Length is not one whole number")
		}
		c.setNumber(edgev1.Place_PLACE_REQUEST_BYTES, size)
	}
	for i, condition := range c.rule.conditions {
		switch holds, ok := c.machine.Holds(condition); {
		case !ok:
			return invalidField(c.machine.Problem())
		case !holds:
			requirement := c.rule.route.Requirements[i]
			message := cmp.Or(requirement.Message, "the request must satisfy "+requirement.Condition.Source)
			return &Fault{cmp.Or(int(requirement.Status), 400), requirement.Code, message}
		}
	}
	for _, program := range c.rule.rehearsed {
		if !c.machine.Rehearse(program) {
			return invalidField(c.machine.Problem())
		}
	}
	return nil
}

func (c *Call) upFront(charge *charge) (amount.Amount, bool) {
	switch {
	case charge.upload:
		return c.machine.Cost(charge.final)
	case charge.cost != nil:
		return c.machine.Cost(charge.cost)
	}
	return charge.fixed, true
}

// declaredLength gives zero where there is none.
func declaredLength(headers [][2]string) (length int64, valid bool) {
	seen := false
	for i := range headers {
		if headers[i][0] != "content-length" {
			continue
		}
		declared, err := strconv.ParseUint(headers[i][1], 10, 63)
		if err != nil || seen && int64(declared) != length {
			return 0, false
		}
		length, seen = int64(declared), true
	}
	return length, true
}

func (c *Call) setNumber(place edgev1.Place, number int64) {
	for i := range c.rule.slots {
		if c.rule.slots[i].place == place {
			c.machine.Values[i].SetNumber(number)
		}
	}
}

// Uploaded gives the running total of the request's body, as sent, for Quote and Final to price.
func (c *Call) Uploaded(totalBytes int64) {
	if c.uploaded = max(totalBytes, 0); c.rule.readsSize {
		c.setNumber(edgev1.Place_PLACE_REQUEST_BYTES, c.uploaded)
	}
}

// Final gives what one of the route's charges comes to, after Quote has passed.
// It is never negative. When read is false the response could not be priced,
// and the cost is the charge's fallback or, failing that, its reservation.
func (c *Call) Final(charge int) (cost amount.Amount, read bool) {
	if charge < 0 || charge >= len(c.rule.charges) {
		return 0, false
	}
	if c.IsFree(charge) {
		return 0, true
	}
	settling := &c.rule.charges[charge]
	if settling.final != nil {
		if cost, ok := c.machine.Cost(settling.final); ok {
			return cost, true
		}
		if settling.fallback != nil {
			if cost, ok := c.machine.Estimate(settling.fallback); ok {
				return cost, false
			}
		}
	}
	cost = settling.fixed
	if settling.cost != nil {
		if reserved, ok := c.machine.Cost(settling.cost); ok {
			cost = reserved
		}
	}
	return cost, settling.final == nil
}

// Estimate runs the price of an outcome of one of the route's charges, on as much of the response as there was.
func (c *Call) Estimate(program *edgev1.Program) (cost amount.Amount, ok bool) {
	if found := c.rule.find(program); found != nil && found.Type() == eval.Number {
		return c.machine.Estimate(found)
	}
	return 0, false
}

// Value gives the value whose counter one of the route's charges goes to, after Quote. It is empty if the
// request lacks it, or if the limit does not count by value. It lasts until the next call.
func (c *Call) Value(charge int) ([]byte, *Fault) {
	by := c.rule.charges[charge].by
	if by == nil {
		return nil, nil
	}
	value, ok := c.machine.Name(by)
	if !ok {
		return nil, invalidField(c.machine.Problem())
	}
	return value, nil
}

// HoldIDs runs the hold_ids of one of the route's charges or releases. It gives
// nil when they cannot be read. Each id is 1 to 128 bytes of UTF-8 without control characters.
func (c *Call) HoldIDs(program *edgev1.Program) []string {
	if found := c.rule.find(program); found != nil && found.Type() == eval.IDs {
		return c.machine.IDs(found)
	}
	return nil
}

// Inputs lists what one of the route's programs reads of this call, after Quote,
// as pairs for people such as {"size(body.sources)", "3"}.
func (c *Call) Inputs(program *edgev1.Program) [][2]string {
	if found := c.rule.find(program); found != nil {
		return c.machine.Trace(found, slices.ContainsFunc(c.rule.charges, func(charge charge) bool {
			return charge.fallback == found || slices.Contains(charge.outcomes, found)
		}))
	}
	return nil
}
