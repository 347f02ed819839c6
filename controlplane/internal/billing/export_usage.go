package billing

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/controlplane/internal/transfer"
	"github.com/allotproxy/allot/shared/render"
)

const (
	usageInPage = 5000
	hourUS      = int64(time.Hour / time.Microsecond)
	historyKey  = "account, hour, limit_id, start_us, key_id, route_id"
)

var usageHeadings = []string{"account", "hour", "limit", "period_start", "key_id", "route", "used", "internal", "requests", "shadow_refusals"}

// usageRow has its counts in quotes, as all of the API's JSON does.
type usageRow struct {
	Account        string `json:"account"`
	Hour           string `json:"hour"`
	Limit          string `json:"limit"`
	PeriodStart    string `json:"periodStart"`
	KeyID          string `json:"keyId"`
	Route          string `json:"route"`
	Used           string `json:"used"`
	Internal       string `json:"internal"`
	Requests       string `json:"requests"`
	ShadowRefusals string `json:"shadowRefusals"`

	Dimensions map[string]string `json:"dimensions,omitempty"`
}

// ExportUsage writes a page of the usage history, in order of account and hour.
func (b *Biller) ExportUsage(ctx context.Context, e Export) (data, next string, err error) {
	first := paging.Place{Text: e.Account, Numbers: [5]int64{e.SinceUS/hourUS - 1}}
	// Later pages take the columns from their token, since a new dimension may have come into use meanwhile.
	if e.PageToken == "" && e.Format != "jsonl" {
		if first.Columns, err = b.deps.Ledger.DimensionNames(ctx); err != nil {
			return "", "", err
		}
	}
	s, err := b.open(ctx, &e, first, headingsWith(first.Columns))
	if err != nil {
		return "", "", err
	}
	policy, err := b.deps.Ledger.Policy(ctx)
	if err != nil {
		return "", "", err
	}
	at := &s.last.Numbers
	where, args := "("+historyKey+") > ($1, $2, $3, $4, $5, $6) AND hour >= $7 AND hour <= $8",
		store.Args{max(s.last.Text, e.Account), at[0], at[1], at[2], at[3], at[4], e.SinceUS / hourUS, (e.UntilUS - 1) / hourUS, usageInPage}
	if e.Account != "" {
		where, args = where+" AND account <= $10", append(args, e.Account)
	}
	err = b.deps.DB.Read(ctx, func(tx *store.Tx) error {
		// The page is picked before the join, so that it is always read from the table's key.
		page := "SELECT * FROM history WHERE " + where + " ORDER BY " + historyKey + " LIMIT $9"
		tx.Query("SELECT history."+historyKey+", coalesce(route, route_id), dimensions, used, internal, requests, shadow_refusals FROM ("+
			page+") AS history"+ledger.JoinCombinations+" ORDER BY history."+historyKey,
			args, func(row store.Row) {
				var route uint64
				var dimensions ledger.Dimensions
				var t ledger.Totals
				row.Scan(&s.last.Text, &at[0], &at[1], &at[2], &at[3], &at[4], &route, (*string)(&dimensions),
					&t.Used, &t.Internal, &t.Requests, &t.ShadowRefusals)
				s.rows++
				tx.Fail(s.usage(newUsageRow(policy, s.last, route, dimensions, t)))
			})
		return nil
	})
	data, next = s.close(usageInPage)
	return data, next, err
}

// headingsWith adds a column for each dimension. No dimension's name has a dot, so no two headings are alike.
func headingsWith(dimensions []string) []string {
	headings := slices.Clone(usageHeadings)
	for _, name := range dimensions {
		if slices.Contains(usageHeadings, name) {
			name = "dimensions." + name
		}
		headings = append(headings, transfer.TextCell(name))
	}
	return headings
}

func newUsageRow(policy *ledger.Policy, at paging.Place, route uint64, dimensions ledger.Dimensions, t ledger.Totals) usageRow {
	hour, limit, startUS, key := at.Numbers[0], uint64(at.Numbers[1]), at.Numbers[2], uint64(at.Numbers[3])
	row := usageRow{
		Account: at.Text, Hour: timeText(time.UnixMicro(hour * hourUS)), Limit: policy.Name(limit), Route: policy.Name(route),
		Used: t.Used.String(), Internal: t.Internal.String(),
		Requests: strconv.FormatInt(t.Requests, 10), ShadowRefusals: strconv.FormatInt(t.ShadowRefusals, 10),
		Dimensions: maps.Collect(dimensions.All()),
	}
	if startUS != 0 {
		row.PeriodStart = timeText(time.UnixMicro(startUS))
	}
	if key != 0 {
		row.KeyID = render.KeyID(key)
	}
	return row
}

func (s *sheet) usage(r usageRow) error {
	if s.csv == nil {
		return json.NewEncoder(s).Encode(r)
	}
	cells := []string{
		transfer.TextCell(r.Account), r.Hour, transfer.TextCell(r.Limit), r.PeriodStart, r.KeyID, transfer.TextCell(r.Route),
		r.Used, r.Internal, r.Requests, r.ShadowRefusals,
	}
	for _, name := range s.last.Columns {
		cells = append(cells, transfer.TextCell(r.Dimensions[name]))
	}
	s.row(cells...)
	return nil
}
