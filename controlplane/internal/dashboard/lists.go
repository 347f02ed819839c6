package dashboard

import (
	"net/http"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

const (
	accountsInPage = 25
	nearOnHome     = 5
	nearInPage     = 100
)

type (
	accountsView struct {
		Search, Plan string
		Policy       *ledger.Policy
		Near         []nearRow
		MoreNear     bool
		Accounts     []ledger.Account
		// Percents go with Accounts.
		Percents    []int64
		First, Next string
	}
	nearRow struct {
		Account ledger.Account
		Meter   meterView
	}
	proxyRow struct {
		ledger.Proxy
		Seen, Up string
		Behind   bool
	}
)

func (d *Dashboard) accountsPage(v *visit) (err error) {
	view := accountsView{Search: strings.TrimSpace(v.query("q")), Plan: v.query("plan")}
	query := ledger.AccountQuery{Search: view.Search, Plan: view.Plan, After: v.query("after"), Size: accountsInPage}
	if view.Policy, err = d.Ledger.Policy(v.Context()); err != nil {
		return err
	}
	var next string
	if view.Accounts, next, err = d.Ledger.Accounts(v.Context(), query); err != nil {
		return err
	}
	if view.Percents, err = d.Ledger.Fullness(v.Context(), view.Accounts); err != nil {
		return err
	}
	if next != "" {
		view.Next = v.with("/", "after", next)
	}
	if query.After != "" {
		view.First = v.with("/")
	} else if view.Search == "" && view.Plan == "" {
		if view.Near, err = d.near(v, nearOnHome+1); err != nil {
			return err
		}
		view.Near, view.MoreNear = view.Near[:min(len(view.Near), nearOnHome)], len(view.Near) > nearOnHome
	}
	return v.render(http.StatusOK, "accounts", "Accounts", view)
}

func (d *Dashboard) nearPage(v *visit) error {
	rows, err := d.near(v, nearInPage)
	if err != nil {
		return err
	}
	return v.render(http.StatusOK, "near", "Near their cap", rows)
}

func (d *Dashboard) near(v *visit, most int) (rows []nearRow, err error) {
	standings, err := d.Ledger.NearestCaps(v.Context(), most)
	for _, standing := range standings {
		if standing.Meter.Percent() >= nearPercent {
			rows = append(rows, nearRow{standing.Account, newMeterView(standing.Meter, exactFigures, d.Now())})
		}
	}
	return rows, err
}

func (d *Dashboard) proxiesPage(v *visit) error {
	policy, err := d.Ledger.Policy(v.Context())
	if err != nil {
		return err
	}
	proxies, err := d.Ledger.Proxies(v.Context())
	if err != nil {
		return err
	}
	rows, now := make([]proxyRow, len(proxies)), d.Now()
	for i, p := range proxies {
		rows[i] = proxyRow{p, roughly(now.Sub(utc(p.SeenUS))), roughly(now.Sub(utc(p.StartedUS))), p.PolicyVersion < policy.Version}
	}
	return v.render(http.StatusOK, "proxies", "Proxies", rows)
}
