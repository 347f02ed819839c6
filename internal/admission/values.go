package admission

import (
	"slices"
	"strconv"
	"unsafe"

	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/pricing"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// IsTallied reports whether a limit's counters are an account's or its keys'. Only such usage is
// billed and has a history. The others count per IP, by value or for the whole API, and only protect.
func IsTallied(limit *edgev1.Limit) bool {
	per := limit.GetBase().GetPer()
	return per != edgev1.Per_PER_IP && per != edgev1.Per_PER_GLOBAL && limit.GetBy() == ""
}

// ValueCap gives the cap on one value of a limit that counts by value. The value's
// own override comes first, then the account's for all its values, and then the plan.
func ValueCap(limit *edgev1.Limit, plan *edgev1.Terms, overrides []*edgev1.Override, value owner.ID) terms.Cap {
	named := edgev1.Limit{Id: limit.Id}
	if slices.ContainsFunc(overrides, func(o *edgev1.Override) bool { return o.Limit == uint64(value) }) {
		named.Id = uint64(value)
	}
	caps, _ := terms.Caps(&named, plan, terms.Caller{AccountOverrides: overrides})
	return caps[0]
}

// readValues works out whose counter each of the route's charges goes to, where a limit counts by value.
func (r *Request) readValues() *pricing.Fault {
	r.values, r.valueText = r.values[:0], r.valueText[:0]
	for i := range r.Call.Route().Charges {
		text, fault := r.Call.Value(i)
		if fault != nil {
			return fault
		}
		// If the buffer has to grow, earlier values keep the old one alive.
		r.valueText = append(r.valueText, text...)
		r.values = append(r.values, unsafe.String(unsafe.SliceData(r.valueText[len(r.valueText)-len(text):]), len(text)))
	}
	return nil
}

// IsValue reports whether the counter is that of one value within the account.
func (c *Check) IsValue() bool { return c.Limit.By != "" }

// valueMessage says that it is one value's counter, and not the account's, that refuses. It is empty where the usual message is clear.
func (c *Check) valueMessage(cause render.Cause) string {
	whom := "requests without a value"
	if c.Value != "" {
		whom = `"` + c.Value + `"`
	}
	switch {
	case c.TooManyValues:
		return "This account already has " + strconv.Itoa(int(c.Limit.MaxValues)) + " different values under the " + c.Limit.Label + " limit."
	case cause == render.Exceeded:
		return "This request would exceed the " + c.Limit.Label + " limit of " + c.Cap.Max.String() + " for " + whom + "."
	case cause == render.NotInPlan:
		return "The " + c.Limit.Label + " limit allows nothing for " + whom + "."
	}
	return ""
}
