package dashboard

import (
	"net/http"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

type (
	// plansView has a column for each plan and a row for each limit.
	plansView struct {
		Plans []tab
		Rows  []planRow
	}
	planRow struct {
		Name, Every string
		Cells       []planCell
	}
	planCell struct {
		// Max is empty for a limit that is not in the plan.
		Max     string
		Notes   []string
		Current bool
	}
)

func (d *Dashboard) plansPage(v *visit) error {
	policy, err := d.Ledger.Policy(v.Context())
	if err != nil {
		return err
	}
	view := comparePlans(policy, policy.Plans, ledger.Account{})
	for i, plan := range view.Plans {
		view.Plans[i].URL = v.with("/", "plan", plan.Name)
	}
	return v.render(http.StatusOK, "plans", "Plans", view)
}

// comparePlans shows a customer's own plan with their overrides, so that it agrees with their meters. The seller has no account.
func comparePlans(policy *ledger.Policy, plans []*edgev1.Plan, customer ledger.Account) (view plansView) {
	current := customer.GetPlan()
	for _, plan := range plans {
		view.Plans = append(view.Plans, tab{Name: plan.Name, Current: plan.Name == current})
	}
	for i, limit := range policy.Limits {
		// What protects the whole API is no part of a plan, so a customer is not shown it.
		if current != "" && limit.Base.Per == edgev1.Per_PER_GLOBAL {
			continue
		}
		row := planRow{Name: limitName(limit), Every: everyText(limit)}
		for _, plan := range plans {
			given := plan.Terms[i]
			if plan.Name == current {
				given = policy.OwnTerms(limit, customer)
			}
			cell := describeTerms(limit, given)
			cell.Current = plan.Name == current
			row.Cells = append(row.Cells, cell)
		}
		view.Rows = append(view.Rows, row)
	}
	return view
}

func describeTerms(limit *edgev1.Limit, given *edgev1.Terms) (cell planCell) {
	switch most := amount.Amount(given.Max); {
	case most == terms.Unlimited:
		return planCell{Max: "Unlimited"}
	case most == 0 && !given.Soft && !given.Prepaid:
		return planCell{}
	default:
		cell.Max = exact(most)
	}
	note := func(applies bool, text string) {
		if applies {
			cell.Notes = append(cell.Notes, text)
		}
	}
	note(given.Per == edgev1.Per_PER_KEY, "for each key")
	note(given.Per == edgev1.Per_PER_IP, "for each IP address")
	note(given.Per == edgev1.Per_PER_GLOBAL, "for the whole API")
	note(limit.By != "", "for each value of "+limit.By)
	note(given.Burst > 0 && given.Burst != given.Max, "in bursts of "+exact(amount.Amount(given.Burst)))
	note(limit.Kind == edgev1.Kind_KIND_QUOTA && !given.Soft && !given.Prepaid, "hard cap")
	note(given.Prepaid, "then prepaid credits")
	note(given.Soft, "soft cap")
	if given.Overage != nil {
		cell.Notes = append(cell.Notes, "then "+overageText(given.Overage))
	}
	note(given.Ceiling > 0, "stops at "+exact(amount.Amount(given.Ceiling)))
	return cell
}
