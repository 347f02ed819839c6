package billing

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strconv"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/allotproxy/allot/controlplane/internal/paging"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/controlplane/internal/transfer"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const statementsInPage = 1000

var statementHeadings = []string{
	"account", "statement", "final_at", "kind", "limit", "key_id", "period_start", "period_end", "plan", "cap",
	"included", "granted", "used", "corrected", "internal", "overage", "unit_price", "per", "currency", "amount",
}

// These come only on request, so that a file keeps the columns that programs expect.
var (
	stretchHeadings = []string{"stretch_start", "stretch_end", "used_before", "credited"}
	priceHeadings   = []string{"prepaid", "tier_above", "tier_up_to"}
)

// ExportStatements writes a page of the statements that turned final in a stretch of time, oldest first.
func (b *Biller) ExportStatements(ctx context.Context, e Export) (data, next string, err error) {
	headings := statementHeadings
	if e.StretchColumns {
		headings = slices.Concat(headings, stretchHeadings)
	}
	if e.PriceColumns {
		headings = slices.Concat(headings, priceHeadings)
	}
	s, err := b.open(ctx, &e, paging.Place{Numbers: [5]int64{e.SinceUS}}, headings)
	if err != nil {
		return "", "", err
	}
	finalUS, number := &s.last.Numbers[0], &s.last.Numbers[1]
	where, args := "(final_us, account, number) > ($1, $2, $3) AND final_us < $4 ORDER BY final_us, account, number",
		store.Args{*finalUS, s.last.Text, *number, e.UntilUS, statementsInPage}
	if e.Account != "" {
		where, args[0], args[1] = "final_us >= $1 AND account = $2 AND number > $3 AND final_us < $4 ORDER BY number", e.SinceUS, e.Account
	}
	err = b.deps.DB.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT final_us, account, number, statement FROM statements WHERE "+where+" LIMIT $5", args, func(row store.Row) {
			var encoded []byte
			row.Scan(finalUS, &s.last.Text, number, &encoded)
			if s.rows++; s.csv == nil {
				s.line(toJSON(tx, decode(tx, encoded)))
			} else {
				s.statementRows(decode(tx, encoded), e)
			}
		})
		return nil
	})
	data, next = s.close(statementsInPage)
	return data, next, err
}

// statementRows leaves figures bare, negative ones too, so that a spreadsheet can add them up.
func (s *sheet) statementRows(statement *adminv1.Statement, e Export) {
	for _, l := range statement.Lines {
		cells := []string{
			transfer.TextCell(statement.Account), strconv.Itoa(int(statement.Number)), timeText(statement.FinalAt.AsTime()),
			l.Kind, transfer.TextCell(l.Limit), l.KeyId, timeText(l.PeriodStart.AsTime()), timeText(l.PeriodEnd.AsTime()),
			transfer.TextCell(l.Plan), l.Cap, l.Included, l.Granted, l.Used, l.Corrected, l.Internal, l.Overage,
			l.UnitPrice, l.Per, l.Currency, l.Amount,
		}
		if part := l.Stretch; e.StretchColumns && part != nil {
			cells = append(cells, timeText(part.Start.AsTime()), timeText(part.End.AsTime()), part.UsedBefore, part.Credited)
		} else if e.StretchColumns {
			cells = append(cells, make([]string, len(stretchHeadings))...)
		}
		if e.PriceColumns {
			cells = append(cells, cmp.Or(l.GetPrepaid(), "0"), l.Tier.GetAbove(), l.Tier.GetUpTo())
		}
		s.row(cells...)
	}
}

// toJSON takes out the spaces that protojson varies on purpose.
func toJSON(tx *store.Tx, statement *adminv1.Statement) []byte {
	spaced, err := protojson.MarshalOptions{EmitUnpopulated: true}.Marshal(statement)
	tx.Fail(err)
	var compact bytes.Buffer
	tx.Fail(json.Compact(&compact, spaced))
	return compact.Bytes()
}
