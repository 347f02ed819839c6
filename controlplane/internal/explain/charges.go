package explain

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/pricing"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

func (t *trial) noteRequirements(fault *pricing.Fault) {
	all := t.request.Call.Route().Requirements
	failed := slices.IndexFunc(all, func(r *edgev1.Requirement) bool { return fault != nil && r.Code == fault.Code })
	for i, requirement := range all {
		verdict := strconv.FormatBool(i != failed)
		if fault != nil && failed < 0 {
			verdict = "" // Some input is unreadable, and the refusal says which.
		}
		t.out.Requirements = append(t.out.Requirements, Requirement{requirement.Code, *t.step(requirement.Condition, verdict)})
		if i == failed {
			return
		}
	}
}

func (t *trial) step(program *edgev1.Program, value string) *Step {
	if program == nil {
		return nil
	}
	return &Step{Expression: program.Source, Inputs: pairs(t.request.Call.Inputs(program)), Value: value}
}

// chargeChecks lists the checks that charge, in the route's order.
func (t *trial) chargeChecks() (checks []*admission.Check) {
	for _, charge := range t.request.Call.Route().Charges {
		if i := slices.IndexFunc(t.request.Checks, func(c admission.Check) bool { return c.Charge == charge }); i >= 0 {
			checks = append(checks, &t.request.Checks[i])
		}
	}
	return checks
}

// noteAdmission describes each charge as it was decided.
func (t *trial) noteAdmission() {
	for _, c := range t.chargeChecks() {
		shown := Charge{Limit: c.Limit.Name, Terms: describeTerms(c.Limit, t.plan.Terms[c.LimitIndex])}
		if shown.Admission = t.step(c.Charge.Cost, c.Cost.String()); c.Charge.Upload {
			shown.Admission = t.step(c.Charge.Final, c.Cost.String())
		}
		shown.Value = t.step(c.Charge.By, strconv.Quote(c.Value))
		reason := "the cost is more than the whole limit"
		if c.Cause() == render.NotInPlan {
			reason = "it is not in this plan"
		}
		switch c.Verdict {
		case admission.Shadowed:
			shown.Note = "would refuse, but is in shadow mode: " + reason
		case admission.Refused:
			shown.Note = "refuses: " + reason
		default:
		}
		t.out.Charges = append(t.out.Charges, shown)
	}
}

func (t *trial) noteEnding(c *admission.Check, ending admission.Ending) {
	if c.Release != nil {
		if ending.Charged {
			t.out.Releases = append(t.out.Releases, Release{c.Limit.Name, append([]string{}, ending.Holds...)})
		}
		return
	}
	switch shown := &t.out.Charges[slices.Index(t.chargeChecks(), c)]; {
	case ending.Price != nil:
		shown.Estimate, shown.Note = t.step(ending.Price, ending.Cost.String()), "this is the price for "+t.request.Outcome().String()
	case !ending.Charged && t.in.NoResponse:
		shown.Note = "refunded, since no response began"
	case !ending.Charged && terms.IsSuccess(t.rules.Policy, t.in.Status):
		shown.Note = "refunded, since the gRPC call did not succeed"
	case !ending.Charged:
		shown.Note = fmt.Sprintf("refunded, since %d is not a success", t.in.Status)
	case c.Charge.Final != nil && !c.Charge.Upload:
		if shown.Settlement = t.step(c.Charge.Final, ending.Cost.String()); ending.Unreadable {
			shown.Settlement.Value, shown.Note = "", "the response does not give the cost, so the fallback is charged"
			shown.Estimate = t.step(c.Charge.Fallback, ending.Cost.String())
		}
	case c.Charge.HoldIds != nil:
		if shown.Holds = ending.Holds; ending.Unnamed {
			shown.Note = fmt.Sprintf("%s cannot be read, so the hold gets a generated id", c.Charge.HoldIds.Source)
		}
	}
}

// noteTotals says where each limit stands when the request is over.
func (t *trial) noteTotals() {
	for i, c := range t.chargeChecks() {
		shown, taken := &t.out.Charges[i], t.counters[c.LimitIndex]
		shown.Charged, shown.Max, shown.Remaining = taken.String(), c.Cap.Max.String(), max(c.Cap.Capacity-taken, 0).String()
		if c.Cap.Max == terms.Unlimited {
			shown.Max, shown.Remaining = "unlimited", "unlimited"
		}
	}
}
