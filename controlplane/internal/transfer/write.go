package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"encoding/json"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// columnOrder is the order of an export's columns.
var columnOrder = []field{
	fieldAccount, fieldName, fieldPlan, fieldAnchor, fieldRenewed, fieldStatus, fieldCustomer, fieldMetadata, fieldMax, fieldAsOf, fieldUsed,
	fieldHash, fieldKeyID, fieldPrefix, fieldInternal, fieldRevoked, fieldExpires, fieldRoutes, fieldLabel, fieldKeyMax, fieldKeyUsed,
}

// WriteJSONLines writes one account a line, as the ExportAccounts RPC gives it.
func WriteJSONLines(w io.Writer, accounts []*adminv1.AccountRecord) error {
	out := bufio.NewWriter(w)
	var line bytes.Buffer
	for _, account := range accounts {
		encoded, err := protojson.Marshal(account)
		if err != nil {
			return err
		}
		// protojson varies its spaces on purpose, which would spoil a diff of two exports.
		if err := json.Compact(&line, encoded); err != nil {
			return err
		}
		line.WriteByte('\n')
		if _, err := line.WriteTo(out); err != nil {
			return err
		}
	}
	return out.Flush()
}

// WriteCSV writes one row for each key, and one for an account without any.
func WriteCSV(w io.Writer, accounts []*adminv1.AccountRecord) error {
	present := map[column]bool{{field: fieldAccount}: true, {field: fieldPlan}: true}
	for row := range rowsOf(accounts) {
		for one, cell := range row {
			if cell != "" {
				present[one] = true
			}
		}
	}
	columns := slices.SortedFunc(maps.Keys(present), func(a, b column) int {
		return cmp.Or(slices.Index(columnOrder, a.field)-slices.Index(columnOrder, b.field), cmp.Compare(a.name, b.name))
	})
	// Without a byte-order mark, Excel reads UTF-8 in the local code page.
	if _, err := io.WriteString(w, "\ufeff"); err != nil {
		return err
	}
	out := csv.NewWriter(w)
	cells := make([]string, len(columns))
	for i, one := range columns {
		cells[i] = TextCell(one.String())
	}
	if err := out.Write(cells); err != nil {
		return err
	}
	for row := range rowsOf(accounts) {
		for i, one := range columns {
			cells[i] = row[one]
		}
		if err := out.Write(cells); err != nil {
			return err
		}
	}
	out.Flush()
	return out.Error()
}

type exportRow map[column]string

// rowsOf repeats an account's values on each of its rows, so that a sheet can be sorted and filtered.
func rowsOf(accounts []*adminv1.AccountRecord) func(yield func(exportRow) bool) {
	return func(yield func(exportRow) bool) {
		for _, account := range accounts {
			shared := accountRow(account)
			if len(account.Keys) == 0 && !yield(shared) {
				return
			}
			for _, key := range account.Keys {
				if !yield(keyRow(shared, key)) {
					return
				}
			}
		}
	}
}

func accountRow(account *adminv1.AccountRecord) exportRow {
	row := exportRow{
		{field: fieldAccount}: TextCell(account.Id),
		{field: fieldName}:    TextCell(account.Name),
		{field: fieldPlan}:    TextCell(account.Plan),
		{field: fieldStatus}:  "active",
	}
	if account.GetSuspended() {
		row[column{field: fieldStatus}] = "suspended"
	}
	row[column{field: fieldCustomer}] = TextCell(account.StripeCustomerId)
	for name, text := range account.Metadata {
		row[column{fieldMetadata, name}] = TextCell(text)
	}
	row.setTime(fieldAnchor, account.Anchor)
	row.setTime(fieldRenewed, account.RenewedAt)
	row.setTime(fieldAsOf, account.AsOf)
	row.setAmounts(fieldMax, account.Overrides)
	row.setAmounts(fieldUsed, account.Used)
	return row
}

func keyRow(shared exportRow, key *adminv1.KeyRecord) exportRow {
	row := maps.Clone(shared)
	row[column{field: fieldHash}] = TextCell(key.Sha256)
	row[column{field: fieldInternal}] = strconv.FormatBool(key.GetInternal())
	row[column{field: fieldRevoked}] = strconv.FormatBool(key.Revoked)
	row[column{field: fieldKeyID}] = TextCell(key.Id)
	row[column{field: fieldPrefix}] = TextCell(key.Prefix)
	row[column{field: fieldRoutes}] = TextCell(strings.Join(key.Routes, routeSeparator))
	row.setTime(fieldExpires, key.ExpiresAt)
	for name, text := range key.Labels {
		row[column{fieldLabel, name}] = TextCell(text)
	}
	row.setAmounts(fieldKeyMax, key.Overrides)
	row.setAmounts(fieldKeyUsed, key.Used)
	return row
}

func (r exportRow) setTime(of field, at *timestamppb.Timestamp) {
	if at != nil {
		r[column{field: of}] = at.AsTime().Format(time.RFC3339Nano)
	}
}

func (r exportRow) setAmounts(of field, amounts map[string]string) {
	for limit, text := range amounts {
		r[column{of, limit}] = text
	}
}
