package dashboard

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/shared/render"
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
	"revoke":      "The key is revoked.",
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

func (d *Dashboard) createKey(v *visit, account string) (outcome, error) {
	edit := ledger.KeyEdit{Internal: new(v.PostFormValue("internal") != "")}
	if name := strings.TrimSpace(v.PostFormValue("name")); name != "" {
		edit.SetLabels = map[string]string{"name": name}
	}
	_, secret, err := d.Ledger.CreateKey(v.Context(), actor, account, edit)
	return outcome{Secret: secret, SecretName: "The new key", SecretNote: "Copy it now: it is not shown again."}, err
}

func (d *Dashboard) revokeKey(v *visit, account string) (outcome, error) {
	id, _ := render.ParseKeyID(v.PostFormValue("key"))
	key, err := d.Ledger.Key(v.Context(), id)
	if _, unknown := problemOf(err); unknown || (err == nil && key.Account != account) {
		return outcome{}, problem{http.StatusNotFound, "this account has no such key"}
	}
	if err == nil {
		_, err = d.Ledger.RevokeKey(v.Context(), actor, id)
	}
	return outcome{done: "revoke"}, err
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
