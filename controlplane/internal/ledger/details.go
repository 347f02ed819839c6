package ledger

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/store"
)

const (
	maxMetadataEntries    = 50
	maxMetadataNameBytes  = 64
	maxMetadataValueBytes = 512
	maxMetadataBytes      = 4096
)

var stripeCustomerID = regexp.MustCompile(`^cus_\w{1,251}$`)

// Details are what the seller keeps about an account. Proxies never see them,
// so a change to them raises no version and voids no lease.
type Details struct {
	StripeCustomer string
	// metadata stays as it is stored, since every report reads its account and none needs this.
	metadata string
}

// DetailsEdit changes the details that it sets.
type DetailsEdit struct {
	// StripeCustomer is removed if it is set to nothing.
	StripeCustomer *string           `json:"stripeCustomer,omitempty"`
	SetMetadata    map[string]string `json:"metadata,omitempty"`
	UnsetMetadata  []string          `json:"unsetMetadata,omitempty"`
}

// Metadata is nil for an account that has none.
func (d Details) Metadata() (metadata map[string]string) {
	if d.metadata != "" {
		_ = json.Unmarshal([]byte(d.metadata), &metadata) // Only edit writes it.
	}
	return metadata
}

func (d *Details) edit(edit DetailsEdit) error {
	if id := edit.StripeCustomer; id != nil {
		if *id != "" && !stripeCustomerID.MatchString(*id) {
			// The text is not repeated, since a secret key may have been pasted in its place.
			return refuse(Invalid, `a Stripe customer id is "cus_" and then letters and digits, such as cus_NffrFeUfNV2Hib`)
		}
		d.StripeCustomer = *id
	}
	if len(edit.SetMetadata)+len(edit.UnsetMetadata) == 0 {
		return nil
	}
	metadata := map[string]string{}
	maps.Copy(metadata, d.Metadata())
	for _, name := range edit.UnsetMetadata {
		if err := checkMetadataName(name); err != nil {
			return err
		}
		if _, set := edit.SetMetadata[name]; set {
			return refuse(Invalid, "the metadata %q is both set and unset", name)
		}
		delete(metadata, name)
	}
	maps.Copy(metadata, edit.SetMetadata)
	if err := checkMetadata(metadata); err != nil {
		return err
	}
	if d.metadata = ""; len(metadata) > 0 {
		encoded, _ := json.Marshal(metadata) // Strings cannot fail.
		d.metadata = string(encoded)
	}
	return nil
}

func checkMetadata(metadata map[string]string) error {
	if len(metadata) > maxMetadataEntries {
		return refuse(Invalid, "the metadata would have %d entries, and the most is %d", len(metadata), maxMetadataEntries)
	}
	size := 0
	for _, name := range slices.Sorted(maps.Keys(metadata)) {
		value := fmt.Sprintf("the value of the metadata %q", name)
		if err := cmp.Or(checkMetadataName(name), requireText(value, metadata[name], maxMetadataValueBytes)); err != nil {
			return err
		}
		size += len(name) + len(metadata[name])
	}
	if size > maxMetadataBytes {
		return refuse(Invalid, "the metadata's names and values would be %d bytes long in all, and the most is %d", size, maxMetadataBytes)
	}
	return nil
}

func checkMetadataName(name string) error {
	if err := requireText("a metadata name", name, maxMetadataNameBytes); err != nil {
		return err
	}
	if name != strings.TrimSpace(name) {
		return refuse(Invalid, "the metadata name %q starts or ends with a space, which a column's heading cannot keep", name)
	}
	return nil
}

func (d Details) addFacts(f facts) {
	f.note("stripe customer", d.StripeCustomer, d.StripeCustomer != "")
	for name, value := range d.Metadata() {
		f["metadata "+name] = strconv.Quote(value)
	}
}

func (e DetailsEdit) addFacts(f facts) {
	if e.StripeCustomer != nil {
		f["stripe customer"] = cmp.Or(*e.StripeCustomer, "unset")
	}
	for _, name := range e.UnsetMetadata {
		f["metadata "+name] = "unset"
	}
	for name, value := range e.SetMetadata {
		f["metadata "+name] = strconv.Quote(value)
	}
}

// sameButForDetails reports whether a change can be kept from proxies.
func (p *Policy) sameButForDetails(old, changed Account) bool {
	changed.Details = old.Details
	return maps.Equal(p.accountFacts(old), p.accountFacts(changed))
}

func (t *txn) saveDetails(accounts ...Account) {
	rows := make([]store.Args, len(accounts))
	for i, account := range accounts {
		rows[i] = store.Args{account.Id, account.metadata, account.StripeCustomer}
	}
	t.tx.ExecMany("UPDATE accounts SET metadata = $2, stripe_customer = $3 WHERE id = $1", rows)
}

// StripeCustomers gives the customer id of each of some accounts, or nothing where it has none.
func StripeCustomers(tx *store.Tx, accounts ...string) []string {
	customers := make([]string, len(accounts))
	tx.QueryMany("SELECT stripe_customer FROM accounts WHERE id = $1", eachOf(accounts), func(i int, row store.Row) { row.Scan(&customers[i]) })
	return customers
}
