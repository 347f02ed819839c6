package dashboard

import (
	"net/http"
	"net/url"
	"time"
)

// actor names the dashboard's changes in the audit log. All admins share one token, so it can say no more.
const actor = "dashboard"

// outcome is what an account's page says of the change just made.
type outcome struct {
	// done is a key of notices.
	done          string
	Notice, Error string
	// Secret is a new key or link. It is in this one answer, and never in an address or a cookie.
	Secret, SecretName, SecretNote string
}

// notices are chosen by name, so that no address can put words of its own on a page.
var notices = map[string]string{
	changePlan:    "The plan is changed. This period's usage is kept, and so is what was owed for it.",
	setOverride:   "The override is set.",
	unsetOverride: "The override is removed.",
	"repriced":    "The change is made, and the open periods are priced on the new terms.",
	"scheduled":   "The change is scheduled.",
	"cancel":      "The scheduled change is removed.",
	"restrict":    "The key's expiry and routes are saved.",
	"revoke":      "The key is revoked.",
	"details":     "The change is saved.",
	"stripe":      "The statement is queued for Stripe.",
}

// action serves a form of an account's page.
func (d *Dashboard) action(change func(v *visit, account string) (outcome, error)) func(*visit) error {
	return adminOnly(func(v *visit) error {
		if err := v.checkForm(); err != nil {
			return err
		}
		made, err := change(v, v.query("id"))
		switch {
		case err != nil:
			return d.showRefusal(v, err)
		case made.Secret != "":
			return d.accountPage(v, http.StatusOK, made)
		}
		return v.redirect(v.with("/account", "done", made.done))
	})
}

// showRefusal puts a visitor's mistake on the account's page, and passes any other error on.
func (d *Dashboard) showRefusal(v *visit, err error) error {
	if refusal, refused := problemOf(err); refused {
		return d.accountPage(v, refusal.status, outcome{Error: refusal.message})
	}
	return err
}

func (d *Dashboard) createLink(v *visit, account string) (outcome, error) {
	lifetime, _ := time.ParseDuration(v.PostFormValue("lifetime")) // Link refuses the zero that a bad one gives.
	path, expires, err := d.Link(v.Context(), actor, account, lifetime)
	here := url.URL{Scheme: "http", Host: v.Host}
	if v.secure() {
		here.Scheme = "https"
	}
	return outcome{
		Secret: here.String() + path, SecretName: "The customer's link",
		SecretNote: "Anyone who has it sees this account's usage until " + momentText(expires) + ".",
	}, err
}
