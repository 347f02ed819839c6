package dashboard

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"strconv"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/policy"
)

// The kinds of change. Each is also the last part of its form's address, and the name of its notice.
const (
	changePlan    = "plan"
	setOverride   = "set"
	unsetOverride = "unset"
)

// The values of a form's `when`. Repricing is among them because it cannot go with the period's end.
const (
	whenNow       = "now"
	whenRepriced  = "reprice"
	whenPeriodEnd = "period-end"
)

// change is an edit of an account's terms, as a form gives it. The confirmation
// page and the form that it posts are read alike, so what is shown is what is done.
type change struct {
	edit    ledger.AccountEdit
	options ledger.UpdateOptions
	// title says what the change is, and fields are the form's values that give it.
	title  string
	fields url.Values
}

func readChange(kind string, form url.Values) (change, error) {
	c := change{fields: url.Values{}}
	field := func(name string) string {
		if form.Get(name) != "" {
			c.fields.Set(name, form.Get(name))
		}
		return form.Get(name)
	}
	switch kind {
	case changePlan:
		if c.edit.Plan = field("plan"); c.edit.Plan == "" {
			return c, problem{http.StatusBadRequest, "the plan is missing"}
		}
		c.edit.ClearOverrides, c.title = field("overrides") == "clear", "Change the plan to "+c.edit.Plan
	case setOverride:
		if name := field("limit"); ledger.IsPrice(name) {
			c.edit.Prices, c.title = ledger.Prices{name: field("max")}, "Override "+name+" with "+field("max")
			break
		}
		// The form for a value that is not among the busiest names it apart.
		if value := field("value"); value != "" {
			form = maps.Clone(form)
			form.Set("limit", ledger.ValueOverride(field("limit"), value))
			c.fields.Del("value")
		}
		most, err := policy.ParseMax(field("max"))
		if err != nil {
			return c, problem{http.StatusBadRequest, "the maximum: " + err.Error()}
		}
		c.edit.Set, c.title = ledger.Overrides{field("limit"): most}, "Override "+field("limit")+" with "+maximum(most)
	case unsetOverride:
		c.edit.Unset, c.title = []string{field("limit")}, "Remove the override of "+field("limit")
	default:
		return c, problem{http.StatusBadRequest, "there is no such kind of change"}
	}
	switch cmp.Or(field("when"), whenNow) {
	case whenNow:
	case whenRepriced:
		c.edit.Reprice = true
	case whenPeriodEnd:
		c.options.AtPeriodEnd = true
	default:
		return c, problem{http.StatusBadRequest, `"when" is now, reprice or period-end`}
	}
	return c, nil
}

// submit serves the form that makes or schedules one kind of change.
func (d *Dashboard) submit(kind string) func(v *visit, account string) (outcome, error) {
	return func(v *visit, account string) (outcome, error) {
		c, err := readChange(kind, v.PostForm)
		if err != nil {
			return outcome{}, err
		}
		_, err = d.Ledger.SubmitUpdate(v.Context(), actor, account, c.edit, c.options)
		switch {
		case c.options.AtPeriodEnd:
			return outcome{done: "scheduled"}, err
		case c.edit.Reprice:
			return outcome{done: "repriced"}, err
		}
		return outcome{done: kind}, err
	}
}

func (d *Dashboard) cancelChange(v *visit, account string) (outcome, error) {
	id, err := strconv.ParseInt(v.PostFormValue("change"), 10, 64)
	if err != nil {
		return outcome{}, problem{http.StatusBadRequest, "the id of the scheduled change is not a number"}
	}
	_, err = d.Ledger.CancelScheduledChange(v.Context(), actor, account, id)
	return outcome{done: "cancel"}, err
}
