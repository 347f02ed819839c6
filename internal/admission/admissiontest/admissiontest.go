// Package admissiontest builds small policies for tests that cannot use the control plane's loader.
package admissiontest

import (
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Plan is the one plan of a Policy.
const Plan = "basic"

// Limit is a limit of a kind that counts per account, with a minute's span, and never resets.
func Limit(name string, kind edgev1.Kind, maximum amount.Amount) *edgev1.Limit {
	return &edgev1.Limit{
		Id: terms.ID(name), Name: name, Kind: kind, Cycle: edgev1.Cycle_CYCLE_NEVER, SpanUs: 60e6, OnSuccess: kind == edgev1.Kind_KIND_GAUGE,
		Base: &edgev1.Terms{Max: int64(maximum * amount.One), Per: edgev1.Per_PER_ACCOUNT},
	}
}

// Policy charges every request one unit of each limit. Its plan has the limits' own terms.
func Policy(limits ...*edgev1.Limit) *edgev1.Policy {
	plan, route := &edgev1.Plan{Name: Plan}, &edgev1.Route{Name: "default", Access: edgev1.Access_ACCESS_AUTHENTICATED}
	for i, limit := range limits {
		one := &edgev1.Program{Source: "1", Root: &edgev1.Node{Op: edgev1.Op_OP_NUMBER, Literal: "1"}}
		plan.Terms, route.Charges = append(plan.Terms, limit.Base), append(route.Charges, &edgev1.Charge{Limit: uint32(i), Cost: one})
	}
	return &edgev1.Policy{
		Format: 1, Identity: &edgev1.Identity{Bearer: true}, Limits: limits, Plans: []*edgev1.Plan{plan}, DefaultRoute: route,
		Success: []*edgev1.StatusRange{{First: 200, Last: 299}},
	}
}
