package transfer

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/allotproxy/allot/controlplane/internal/spell"
)

// field is what a column holds, under the name that export gives it.
type field string

const (
	ignored      field = ""
	fieldAccount field = "account"
	fieldName    field = "name"
	fieldPlan    field = "plan"
	fieldAnchor  field = "anchor"
	fieldRenewed field = "renewed_at"
	fieldStatus  field = "status"
	fieldSuspend field = "suspended"
	fieldAsOf    field = "as_of"
	fieldMax     field = "max"
	fieldUsed    field = "used"

	fieldCustomer field = "stripe_customer_id"
	fieldMetadata field = "metadata"

	fieldKey      field = "key"
	fieldHash     field = "key_sha256"
	fieldKeyID    field = "key_id"
	fieldPrefix   field = "key_prefix"
	fieldInternal field = "key_internal"
	fieldRevoked  field = "key_revoked"
	fieldExpires  field = "key_expires_at"
	fieldRoutes   field = "key_routes"
	fieldLabel    field = "label"
	fieldKeyMax   field = "key_max"
	fieldKeyUsed  field = "key_used"
)

// column is a field, and for those that have one, the limit, label or metadata that it is about.
type column struct {
	field field
	name  string
}

func (c column) String() string {
	if c.name == "" {
		return string(c.field)
	}
	return string(c.field) + "." + c.name
}

func (c column) ofKey() bool {
	return c.field == fieldLabel || strings.HasPrefix(string(c.field), string(fieldKey))
}

// mayBeSecret is true of the columns into which a real key may have strayed.
func (c column) mayBeSecret() bool {
	return slices.Contains([]field{fieldKey, fieldHash, fieldKeyID, fieldPrefix, fieldCustomer}, c.field)
}

// plainFields and limitFields are keyed by folded heading.
var (
	plainFields = map[string]field{
		"account": fieldAccount, "accountid": fieldAccount, "id": fieldAccount,
		"name": fieldName, "accountname": fieldName,
		"plan": fieldPlan, "anchor": fieldAnchor, "renewedat": fieldRenewed, "asof": fieldAsOf,
		"status": fieldStatus, "suspended": fieldSuspend,
		"stripecustomerid": fieldCustomer, "stripecustomer": fieldCustomer,
		"key": fieldKey, "apikey": fieldKey,
		"keysha256": fieldHash, "sha256": fieldHash, "keyhash": fieldHash,
		"keyinternal": fieldInternal, "internal": fieldInternal,
		"keyrevoked": fieldRevoked, "revoked": fieldRevoked,
		"keyid": fieldKeyID, "keyprefix": fieldPrefix,
		"keyexpiresat": fieldExpires, "keyexpires": fieldExpires, "keyroutes": fieldRoutes,
	}
	limitFields = map[string]field{
		"max": fieldMax, "overrides": fieldMax, "used": fieldUsed,
		"keymax": fieldKeyMax, "keyoverrides": fieldKeyMax, "keyused": fieldKeyUsed,
	}
)

// fold drops the case, spaces and punctuation in which headings differ.
func fold(heading string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, heading)
}

// match finds the policy's name that text spells: exactly, or else as the only one that folds alike.
func match(text string, names []string) (string, bool) {
	if slices.Contains(names, text) {
		return text, true
	}
	alike := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return fold(name) != fold(text) })
	if len(alike) != 1 {
		return "", false
	}
	return alike[0], true
}

func (o Options) column(heading string) (column, error) {
	folded := fold(heading)
	if o.ignores(heading) {
		return column{field: ignored}, nil
	}
	if known, ok := plainFields[folded]; ok {
		return column{field: known}, nil
	}
	for _, of := range []field{fieldLabel, fieldMetadata} {
		if name, ok := nameAfter(of, heading); ok && !strings.ContainsFunc(name, unicode.IsControl) {
			return column{of, name}, nil
		}
	}
	if prefix, name, _ := strings.Cut(heading, "."); limitFields[prefix] == fieldMax && o.overridesAPart(name) {
		return column{fieldMax, name}, nil
	}
	_, afterDot, _ := strings.Cut(heading, ".")
	for prefix, known := range limitFields {
		rest, ok := strings.CutPrefix(folded, prefix)
		if ok && fold(afterDot) == rest {
			rest = afterDot
		}
		if limit, found := match(rest, o.Limits); ok && found {
			return column{known, limit}, nil
		}
	}
	return column{}, fmt.Errorf("unknown column %s%s: rename it, or skip it with --ignore-column",
		quote(heading), spell.Suggest(strings.ToLower(heading), o.headings()))
}

// overridesAPart is true for the override of a value, a ceiling or a price. These
// are taken only as export writes them, since every character of a value counts.
func (o Options) overridesAPart(name string) bool {
	at := strings.IndexAny(name, "[.")
	if at < 0 || !slices.Contains(o.Limits, name[:at]) {
		return false
	}
	part := name[at:]
	return part == ".ceiling" || part == priceSuffix || part[0] == '[' && strings.HasSuffix(part, "]")
}

const priceSuffix = ".price"

func (o Options) ignores(heading string) bool {
	folded := fold(heading)
	return slices.ContainsFunc(o.Ignore, func(name string) bool { return fold(name) == folded })
}

// nameAfter keeps the name of a label or of metadata as it is only after the exact prefix that export writes.
// Any other heading has been restyled, so its capitals say nothing.
func nameAfter(prefix field, heading string) (string, bool) {
	if name, ok := strings.CutPrefix(heading, string(prefix)+"."); ok {
		return name, name != ""
	}
	name, ok := strings.CutPrefix(strings.ToLower(heading), string(prefix))
	trimmed := strings.TrimLeft(name, ".:_- ")
	return strings.ReplaceAll(trimmed, " ", "_"), ok && trimmed != name && trimmed != ""
}

func (o Options) headings() []string {
	var headings []string
	for _, plain := range []field{
		fieldAccount, fieldName, fieldPlan, fieldAnchor, fieldRenewed, fieldStatus, fieldSuspend, fieldAsOf, fieldCustomer,
		fieldKey, fieldHash, fieldInternal, fieldRevoked, fieldKeyID, fieldPrefix, fieldExpires, fieldRoutes,
	} {
		headings = append(headings, string(plain))
	}
	for _, limit := range o.Limits {
		for _, prefix := range []field{fieldUsed, fieldMax, fieldKeyUsed, fieldKeyMax} {
			headings = append(headings, column{prefix, limit}.String())
		}
	}
	return headings
}
