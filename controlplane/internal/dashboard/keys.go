package dashboard

import (
	"net/http"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/policy"
	"github.com/allotproxy/allot/shared/render"
)

const copyNow = "Copy it now: it is not shown again."

func (d *Dashboard) createKey(v *visit, account string) (outcome, error) {
	edit, err := readRestrictions(v)
	if err != nil {
		return outcome{}, err
	}
	edit.Internal = new(v.PostFormValue("internal") != "")
	if name := strings.TrimSpace(v.PostFormValue("name")); name != "" {
		edit.SetLabels = map[string]string{"name": name}
	}
	_, secret, err := d.Ledger.CreateKey(v.Context(), actor, account, edit)
	return outcome{Secret: secret, SecretName: "The new key", SecretNote: copyNow}, err
}

func (d *Dashboard) restrictKey(v *visit, account string) (outcome, error) {
	id, err := d.postedKey(v, account)
	if err != nil {
		return outcome{}, err
	}
	edit, err := readRestrictions(v)
	if err == nil {
		_, err = d.Ledger.UpdateKey(v.Context(), actor, id, edit)
	}
	return outcome{done: "restrict"}, err
}

func (d *Dashboard) rotateKey(v *visit, account string) (outcome, error) {
	id, err := d.postedKey(v, account)
	if err != nil {
		return outcome{}, err
	}
	grace, err := time.ParseDuration(v.PostFormValue("grace"))
	if err != nil {
		return outcome{}, problem{http.StatusBadRequest, "choose when the old secret stops working"}
	}
	key, secret, err := d.Ledger.RotateKey(v.Context(), actor, id, grace)
	old := " The old one no longer works."
	if key.GraceEndsUS != 0 {
		old = " The old one works until " + momentText(utc(key.GraceEndsUS)) + "."
	}
	return outcome{Secret: secret, SecretName: "The new secret of " + render.KeyID(id), SecretNote: copyNow + old}, err
}

func (d *Dashboard) revokeKey(v *visit, account string) (outcome, error) {
	id, err := d.postedKey(v, account)
	if err == nil {
		_, err = d.Ledger.RevokeKey(v.Context(), actor, id)
	}
	return outcome{done: "revoke"}, err
}

// postedKey gives the id of the key that a form names, which must be the account's.
func (d *Dashboard) postedKey(v *visit, account string) (uint64, error) {
	id, _ := render.ParseKeyID(v.PostFormValue("key"))
	key, err := d.Ledger.Key(v.Context(), id)
	if _, unknown := problemOf(err); unknown || (err == nil && key.Account != account) {
		return 0, problem{http.StatusNotFound, "this account has no such key"}
	}
	return id, err
}

// readRestrictions takes a form's expiry and routes. The form shows the present ones, so an empty field means none.
func readRestrictions(v *visit) (edit ledger.KeyEdit, err error) {
	for line := range strings.Lines(v.PostFormValue("routes")) {
		if name := strings.TrimSpace(line); name != "" {
			edit.Routes = append(edit.Routes, name)
		}
	}
	if text := strings.TrimSpace(v.PostFormValue("expires")); text != "" && !strings.EqualFold(text, "never") {
		at, err := policy.ParseTime(text)
		if err != nil {
			return edit, problem{http.StatusBadRequest, "the expiry " + err.Error()}
		}
		edit.ExpiresUS = new(at.UnixMicro())
	}
	edit.ClearExpiry, edit.ClearRoutes = edit.ExpiresUS == nil, edit.Routes == nil
	return edit, nil
}
