package dashboard

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

// confirmView is a dry run of a change, and the form that makes it.
type confirmView struct {
	Account      ledger.Account
	Kind, Title  string
	Fields       url.Values
	Whens, Keeps []tab
	// Error says why the change cannot be made in the way that is chosen. What follows is then empty.
	Error string
	// At is empty for a change that is made now.
	At      string
	Reprice bool
	// ShutsOut is the limit that the change overrides with 0, if any.
	ShutsOut      string
	Kept          []ledger.KeptOverride
	Cleared       ledger.Overrides
	ClearedPrices ledger.Prices
	Effect        effectView
	// Scheduled are the account's other changes, which this one does not cancel.
	Scheduled []ledger.ScheduledChange
}

// confirmPage offers its choices as links that load it again. Without a script, a
// choice inside the form could be posted without its effect having been shown.
func (d *Dashboard) confirmPage(v *visit) error {
	view := confirmView{Kind: v.query("kind")}
	c, err := readChange(view.Kind, v.URL.Query())
	if err != nil {
		return d.showRefusal(v, err)
	}
	c.options.DryRun = true
	result, err := d.Ledger.SubmitUpdate(v.Context(), actor, v.query("id"), c.edit, c.options)
	status := http.StatusOK
	// Another time may still do, so the page keeps its choices.
	if refusal, refused := problemOf(err); refused && c.options.AtPeriodEnd {
		status, view.Error = refusal.status, refusal.message
	} else if err != nil {
		return d.showRefusal(v, err)
	} else {
		view.describe(c, result)
	}
	if view.Account, err = d.Ledger.Account(v.Context(), v.query("id")); err != nil {
		return err
	}
	if view.Scheduled, err = d.scheduledChanges(v, view.Account.Id); err != nil {
		return err
	}
	view.Title, view.Fields = c.title, c.fields
	view.Whens = view.choices("when", []choice{{whenNow, "Now"}, {whenRepriced, "Now, and reprice"}, {whenPeriodEnd, "At the period’s end"}})
	if c.edit.ClearOverrides || slices.ContainsFunc(view.Kept, func(o ledger.KeptOverride) bool { return o.Key == 0 }) {
		view.Keeps = view.choices("overrides", []choice{{"keep", "Keep them"}, {"clear", "Clear the account’s"}})
	}
	return v.render(status, "confirm", c.title, view)
}

func (view *confirmView) describe(c change, result ledger.UpdateResult) {
	view.Reprice, view.Kept, view.Effect = c.edit.Reprice, result.Kept, newEffectView(result.Before, result.After)
	if result.Scheduled != nil {
		view.At = momentText(utc(result.Scheduled.AtUS))
	}
	if c.edit.ClearOverrides {
		view.Cleared, view.ClearedPrices = result.Before.Policy.Overrides(result.Before.Account.Overrides), result.Before.Account.Prices()
	}
	for limit, most := range c.edit.Set {
		if most == 0 {
			view.ShutsOut = limit
		}
	}
}

type choice struct{ value, name string }

// choices links to this page with each value of a field. The first is the default.
func (view *confirmView) choices(field string, all []choice) (tabs []tab) {
	for _, c := range all {
		query := maps.Clone(view.Fields)
		query.Set("id", view.Account.Id)
		query.Set("kind", view.Kind)
		query.Set(field, c.value)
		tabs = append(tabs, tab{c.name, "/account/change?" + query.Encode(), c.value == cmp.Or(view.Fields.Get(field), all[0].value)})
	}
	return tabs
}
