package stripe

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/billing"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// itemsInInvoice is the most that Stripe allows.
const itemsInInvoice = 250

// plan gives the batches for a statement. Lines without a price, or of zero, get no item.
func (e *Exporter) plan(statement *adminv1.Statement, customer string) (batches []*batch) {
	byCurrency := map[string][]*item{}
	for i, id := range itemIDs(statement) {
		line := statement.Lines[i]
		amount, minorUnits := chargeable(line.Amount, line.Currency)
		if minorUnits.Sign() == 0 {
			continue
		}
		it := &item{ID: id, Line: i + 1, Description: describeLine(line), Amount: amount}
		if isRounded(line.Amount, amount) {
			it.Unrounded = line.Amount
		}
		if minorUnits.IsInt64() {
			it.MinorUnits = minorUnits.Int64()
		} else {
			it.Note = tooLarge
		}
		start, end := line.PeriodStart, line.PeriodEnd
		if line.Stretch != nil {
			start, end = line.Stretch.Start, line.Stretch.End
		}
		it.Start, it.End = start.GetSeconds(), max(start.GetSeconds(), end.GetSeconds()-1)
		byCurrency[line.Currency] = append(byCurrency[line.Currency], it)
	}
	since := statement.PeriodStart.GetSeconds()
	for _, line := range statement.Lines {
		since = min(since, line.PeriodStart.GetSeconds())
	}
	for _, currency := range slices.Sorted(maps.Keys(byCurrency)) {
		for items := range slices.Chunk(byCurrency[currency], itemsInInvoice) {
			batches = append(batches, &batch{
				account: statement.Account, statement: int64(statement.Number), part: int64(len(batches)),
				content: content{Currency: currency, Items: items, Since: since, Customer: customer, CreatesInvoice: e.client.createsInvoice},
			})
		}
	}
	return batches
}

// itemIDs names a statement's lines by what they are for. A restored backup makes
// its statements again, perhaps with other numbers, figures and ends of periods,
// and must still find the items that were sent.
func itemIDs(statement *adminv1.Statement) []string {
	periodOf := func(line *adminv1.StatementLine) string {
		return fmt.Sprintf("%q %q %d", statement.Account, line.Limit, line.PeriodStart.AsTime().UnixMicro())
	}
	// A period can be adjusted many times, so its adjustments need the statement's number.
	// One that a backup holds goes on the first statement after it, whose number is the same.
	adjustedIn := map[string]int32{}
	for _, line := range statement.Lines {
		if line.Kind == "adjustment" {
			adjustedIn[periodOf(line)] = statement.Number
		}
	}
	ids, seen := make([]string, len(statement.Lines)), map[string]int{}
	for i, line := range statement.Lines {
		name := fmt.Sprintf("%s %d %s %q %q", periodOf(line), adjustedIn[periodOf(line)], line.Kind, line.KeyId, line.Currency)
		seen[name]++
		ids[i] = digest(fmt.Sprintf("%s %d", name, seen[name]))
	}
	return ids
}

func digest(text string) string {
	hash := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", hash[:16])
}

// describeLine is what the customer reads on the invoice.
func describeLine(line *adminv1.StatementLine) string {
	subject := line.Limit + " overage"
	if line.Kind == "adjustment" {
		subject = "Adjustment to " + subject
	}
	if line.KeyId != "" {
		subject += " of " + line.KeyId
	}
	if line.Tier != nil {
		subject += " " + billing.TierText(line.Tier)
	}
	per := "per " + line.Per
	if line.Per == "1" {
		per = "each"
	}
	return fmt.Sprintf("%s: %s at %s %s %s", subject, line.Overage, line.UnitPrice, line.Currency, per)
}
