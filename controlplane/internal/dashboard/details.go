package dashboard

import (
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

func (d *Dashboard) setCustomer(v *visit, account string) (outcome, error) {
	return d.editDetails(v, account, ledger.DetailsEdit{StripeCustomer: new(strings.TrimSpace(v.PostFormValue("customer")))})
}

func (d *Dashboard) setMetadata(v *visit, account string) (outcome, error) {
	name := strings.TrimSpace(v.PostFormValue("name"))
	return d.editDetails(v, account, ledger.DetailsEdit{SetMetadata: map[string]string{name: v.PostFormValue("value")}})
}

func (d *Dashboard) unsetMetadata(v *visit, account string) (outcome, error) {
	return d.editDetails(v, account, ledger.DetailsEdit{UnsetMetadata: []string{v.PostFormValue("name")}})
}

func (d *Dashboard) editDetails(v *visit, account string, edit ledger.DetailsEdit) (outcome, error) {
	_, err := d.Ledger.UpdateAccount(v.Context(), actor, account, ledger.AccountEdit{DetailsEdit: edit})
	return outcome{done: "details"}, err
}
