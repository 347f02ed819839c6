package dashboard

import (
	"cmp"
	"io"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/billing"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/internal/admission"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const (
	statementsShown = 6
	keysShown       = 20
	changesShown    = 5
)

// usageView is what admins and customers both see of an account.
type usageView struct {
	ledger.Usage
	Views   []meterView
	History *historyView
	// ShowAll is the address of the page with every key on it, if some are left out.
	ShowAll string
	// Total is what the open periods have come to, unless one meter already says that.
	Total string
}

func (d *Dashboard) usageView(v *visit, path string, usage ledger.Usage, keys []ledger.Key, f figures) (view usageView, err error) {
	var hidden int
	view.Usage = usage
	if view.Views, hidden = meterViews(usage, f, d.Now(), v.query("keys") == "all"); hidden > 0 {
		view.ShowAll = v.with(path, "keys", "all")
	}
	if total := moneyText(usage.Owed); !slices.ContainsFunc(view.Views, func(m meterView) bool { return m.Cost == total }) {
		view.Total = total
	}
	view.History, err = d.history(v, path, usage, keys, f)
	return view, err
}

type accountView struct {
	usageView
	outcome
	Overrides   ledger.Overrides
	Overridable []string
	Values      []valuesView
	Keys        []ledger.Key
	MoreKeys    string
	Statements  []*adminv1.Statement
	Older       string
	Stripe      stripeView
	Scheduled   []ledger.ScheduledChange
	Changes     []ledger.AuditEvent
}

func (d *Dashboard) accountPage(v *visit, status int, last outcome) error {
	id := v.query("id")
	usage, err := d.Ledger.Usage(v.Context(), id)
	if err != nil {
		return err
	}
	last.Notice = notices[v.query("done")]
	view := accountView{outcome: last, Overrides: usage.Policy.Overrides(usage.Account.Overrides)}
	for _, limit := range usage.Policy.Limits {
		if admission.IsTallied(limit) || limit.By != "" {
			view.Overridable = append(view.Overridable, limit.Name)
		}
		if usage.Policy.Terms(usage.Account.Plan, limit).Soft {
			view.Overridable = append(view.Overridable, limit.Name+".ceiling", limit.Name+".price")
		}
	}
	if view.Values, err = d.valueViews(v, usage); err != nil {
		return err
	}
	if view.Keys, err = d.Ledger.Keys(v.Context(), id); err != nil {
		return err
	}
	if view.usageView, err = d.usageView(v, "/account", usage, view.Keys, exactFigures); err != nil {
		return err
	}
	slices.SortStableFunc(view.Keys, func(a, b ledger.Key) int {
		return cmp.Or(cmp.Compare(min(a.RevokedUS, 1), min(b.RevokedUS, 1)), cmp.Compare(b.CreatedUS, a.CreatedUS))
	})
	if len(view.Keys) > keysShown && v.query("keys") != "all" {
		view.Keys, view.MoreKeys = view.Keys[:keysShown], v.with("/account", "keys", "all")
	}
	statements, err := d.Biller.List(v.Context(), &adminv1.ListStatementsRequest{Account: id, PageSize: statementsShown, PageToken: v.query("older")})
	if err != nil {
		return err
	}
	if view.Statements = slices.Concat(statements.Drafts, statements.Statements); statements.NextPageToken != "" {
		view.Older = v.with("/account", "older", statements.NextPageToken)
	}
	if view.Stripe, err = d.accountStripe(v, id, statements.Statements); err != nil {
		return err
	}
	if view.Scheduled, err = d.scheduledChanges(v, id); err != nil {
		return err
	}
	if view.Changes, _, err = d.Ledger.Audit(v.Context(), id, 0, changesShown); err != nil {
		return err
	}
	return v.render(status, "account", cmp.Or(usage.Account.Name, id), view)
}

func (d *Dashboard) statementsFile(v *visit) error {
	account, err := d.Ledger.Account(v.Context(), v.query("id"))
	if err != nil {
		return err
	}
	// Every page is read first, so that a failure cannot pass for a short file.
	var pages []string
	for export := (billing.Export{Account: account.Id}); len(pages) == 0 || export.PageToken != ""; {
		var data string
		if data, export.PageToken, err = d.Biller.ExportStatements(v.Context(), export); err != nil {
			return err
		}
		pages = append(pages, data)
	}
	v.setHeader("Content-Type", "text/csv; charset=utf-8")
	v.setHeader("Content-Disposition", `attachment; filename="statements.csv"`)
	for _, data := range pages {
		_, _ = io.WriteString(v.ResponseWriter, data) // It fails only if the visitor has gone.
	}
	return nil
}

// scheduledChanges reads those that wait or have failed. An account has too few for a second page.
func (d *Dashboard) scheduledChanges(v *visit, account string) ([]ledger.ScheduledChange, error) {
	changes, _, err := d.Ledger.ScheduledChanges(v.Context(), account, ledger.ScheduledChange{}, 0)
	return changes, err
}
