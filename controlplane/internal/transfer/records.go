package transfer

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// value is one cell that is not empty. If it could not be read, err says why.
type value struct {
	column column
	text   string
	err    error
	// jsonNumber has a decimal point and no thousands separator, wherever the file is from.
	jsonNumber bool
}

// reader gathers rows into accounts, since an account with several keys has several rows.
type reader struct {
	Options
	pointIsDecimal bool
	marks          marks
	rows           int
	headings       map[string]column
	order          []*account
	accounts       map[string]*account
	keys           map[string]*key
	faults         []*adminv1.ImportFault
}

type account struct {
	id     string
	row    int
	faulty bool
	given  settings
	keys   []*key
}

type key struct {
	hash    string
	row     int
	account *account
	given   settings
}

// settings are the values that rows gave, each in its one plain spelling.
type settings []setting

type setting struct {
	column column
	plain  string
	row    int
}

func newReader(options Options) *reader {
	return &reader{Options: options, headings: map[string]column{}, accounts: map[string]*account{}, keys: map[string]*key{}}
}

// column remembers headings, which JSON repeats on every line.
func (r *reader) column(heading string) (column, error) {
	if found, ok := r.headings[heading]; ok {
		return found, nil
	}
	found, err := r.Options.column(heading)
	if err == nil {
		r.headings[heading] = found
	}
	return found, err
}

func (r *reader) fault(row int, message string) {
	r.faults = append(r.faults, &adminv1.ImportFault{Row: int32(row), Message: message})
}

// add takes a row, and returns its account unless it names none.
func (r *reader) add(row int, values []value) *account {
	if r.rows++; r.Progress != nil && r.rows%progressRows == 0 {
		r.Progress(r.rows)
	}
	at := slices.IndexFunc(values, func(v value) bool { return v.column.field == fieldAccount })
	if at < 0 {
		r.fault(row, "the account is empty: every row must name one")
		return nil
	}
	id := values[at].text
	if r.accounts[id] == nil {
		r.accounts[id] = &account{id: id, row: row}
		r.order = append(r.order, r.accounts[id])
	}
	r.addValues(r.accounts[id], row, values)
	return r.accounts[id]
}

func (r *reader) addValues(to *account, row int, values []value) {
	before := len(r.faults)
	var ofKey settings
	if to.given == nil {
		to.given = make(settings, 0, len(values))
	}
	for _, v := range withPrefix(values) {
		given, err := r.plain(v)
		given.row = row
		if err == nil && r.Decimal == "" {
			r.marks.note(to, row, v)
		}
		switch {
		case err != nil && v.column.mayBeSecret():
			// Not shown, since it may be a real key, even in the column for hashes.
			r.fault(row, fmt.Sprintf("%s %v", v.column, err))
		case err != nil:
			r.fault(row, fmt.Sprintf("%s %s %v", v.column, quote(v.text), err))
		case v.column.ofKey():
			r.set(&ofKey, given)
		default:
			r.set(&to.given, given)
		}
	}
	if len(r.faults) == before {
		r.addKey(to, row, ofKey)
	}
	to.faulty = to.faulty || len(r.faults) > before
}

// set lets rows repeat a value, and refuses to choose between two that differ.
func (r *reader) set(all *settings, given setting) {
	first, ok := all.find(given.column)
	switch {
	case !ok:
		*all = append(*all, given)
	case first.plain != given.plain:
		message := fmt.Sprintf("%s is %s here, but %s in row %d", given.column, quote(given.plain), quote(first.plain), first.row)
		if given.column.field == fieldUsed || given.column.field == fieldMax {
			message += ": for each key's own figure, name the column key_" + given.column.String()
		}
		r.fault(given.row, message)
	}
}

func (s settings) find(wanted column) (setting, bool) {
	for _, given := range s {
		if given.column == wanted {
			return given, true
		}
	}
	return setting{}, false
}

func (r *reader) addKey(to *account, row int, given settings) {
	hash, ok := given.find(column{field: fieldHash})
	if !ok {
		for _, stray := range given {
			// A sheet often has FALSE filled down a whole column.
			if stray.plain != "false" {
				r.fault(row, fmt.Sprintf("%s is about a key, but the row has none", stray.column))
			}
		}
		return
	}
	known := r.keys[hash.plain]
	if known == nil {
		known = &key{hash: hash.plain, row: row, account: to}
		r.keys[hash.plain], to.keys = known, append(to.keys, known)
	}
	if known.account != to {
		r.fault(row, fmt.Sprintf("row %d gives the same key to account %s", known.row, quote(known.account.id)))
		return
	}
	for _, one := range given {
		r.set(&known.given, one)
	}
}

func (r *reader) file() File {
	file := File{Faults: r.faults}
	for _, one := range r.order {
		if !one.faulty {
			file.Accounts = append(file.Accounts, one.record())
		}
	}
	return file
}

func (a *account) record() *adminv1.AccountRecord {
	record := &adminv1.AccountRecord{
		Id:        a.id,
		Name:      a.given.text(fieldName),
		Plan:      a.given.text(fieldPlan),
		Anchor:    a.given.time(fieldAnchor),
		RenewedAt: a.given.time(fieldRenewed),
		AsOf:      a.given.time(fieldAsOf),
		Suspended: a.given.flag(fieldSuspend),
		Overrides: a.given.named(fieldMax),
		Used:      a.given.named(fieldUsed),
		Row:       int32(a.row),

		Metadata:         a.given.named(fieldMetadata),
		StripeCustomerId: a.given.text(fieldCustomer),
	}
	for _, k := range a.keys {
		revoked := k.given.flag(fieldRevoked)
		record.Keys = append(record.Keys, &adminv1.KeyRecord{
			Sha256:    k.hash,
			Id:        k.given.text(fieldKeyID),
			Prefix:    k.given.text(fieldPrefix),
			ExpiresAt: k.given.time(fieldExpires),
			Routes:    splitRoutes(k.given.text(fieldRoutes)),
			Internal:  k.given.flag(fieldInternal),
			Revoked:   revoked != nil && *revoked,
			Labels:    k.given.named(fieldLabel),
			Overrides: k.given.named(fieldKeyMax),
			Used:      k.given.named(fieldKeyUsed),
			Row:       int32(k.row),
		})
	}
	return record
}

// text is empty when no row gave the field. Then time and flag are nil.
func (s settings) text(of field) string {
	given, _ := s.find(column{field: of})
	return given.plain
}

func (s settings) time(of field) *timestamppb.Timestamp {
	at, err := time.Parse(time.RFC3339Nano, s.text(of))
	if err != nil {
		return nil
	}
	return timestamppb.New(at)
}

func (s settings) flag(of field) *bool {
	on, err := strconv.ParseBool(s.text(of))
	if err != nil {
		return nil
	}
	return &on
}

func (s settings) named(of field) map[string]string {
	var values map[string]string
	for _, given := range s {
		if given.column.field != of {
			continue
		}
		if values == nil {
			values = map[string]string{}
		}
		values[given.column.name] = given.plain
	}
	return values
}

// HashKey gives the SHA-256 of a key in hex, which is sent in its place.
func HashKey(secret string) string {
	hash := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(hash[:])
}
