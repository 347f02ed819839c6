package dashboard

import (
	"net/http"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

type (
	customerView struct {
		usageView
		Plans plansView
		Moves []planMove
	}
	// planMove is a scheduled change of plan.
	planMove struct{ Plan, When string }
)

func (d *Dashboard) customerPage(v *visit) error {
	account, key := v.account, v.keyID
	if link := v.query("link"); link != "" {
		var ok bool
		if account, ok = d.verify(forLink, link); !ok {
			return problem{http.StatusForbidden, "this link has expired or is incomplete. Ask for a new one, or log in with your API key"}
		}
		// The page is the link's, whoever else is logged in.
		key, v.session = 0, session{}
	}
	if account == "" {
		return v.redirect("/")
	}
	usage, err := d.Ledger.Usage(v.Context(), account)
	if err != nil {
		return err
	}
	if key != 0 {
		// The account's total would give away what other keys owe.
		usage.Owed = nil
		usage.Meters = slices.DeleteFunc(usage.Meters, func(m ledger.Meter) bool { return m.Key != 0 && m.Key != key })
	}
	scheduled, err := d.scheduledChanges(v, account)
	if err != nil {
		return err
	}
	plans := slices.DeleteFunc(slices.Clone(usage.Policy.Plans), func(plan *edgev1.Plan) bool { return !maySee(usage, plan.Name) })
	view := customerView{Plans: comparePlans(usage.Policy, plans, usage.Account), Moves: planMoves(usage, scheduled)}
	if view.usageView, err = d.usageView(v, "/usage", usage, nil, wholeFigures); err != nil {
		return err
	}
	if view.History != nil {
		view.History.Dimensions = forCustomers(view.History.Dimensions, usage.Policy)
	}
	return v.render(http.StatusOK, "customer", "Your usage", view)
}

// maySee keeps negotiated plans from other customers.
func maySee(usage ledger.Usage, plan string) bool {
	return plan == usage.Account.Plan || slices.Contains(usage.Policy.DashboardPlans, plan)
}

func planMoves(usage ledger.Usage, scheduled []ledger.ScheduledChange) (moves []planMove) {
	shown := usage.Account.Plan
	for _, c := range scheduled {
		if c.Failure == "" && c.Edit.Plan != shown && maySee(usage, c.Edit.Plan) {
			shown = c.Edit.Plan
			moves = append(moves, planMove{shown, momentText(utc(c.AtUS))})
		}
	}
	return moves
}
