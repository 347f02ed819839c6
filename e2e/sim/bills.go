package sim

import (
	"cmp"
	"context"
	"fmt"
	"maps"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// lineTerms is what a statement's line says of its terms. A hard cap has no price.
type lineTerms struct {
	plan  string
	price amount.Amount
}

func (f lineTerms) String() string { return fmt.Sprintf("%s at %v", f.plan, f.price) }

// billItem is one period of one quota, under one plan and price.
type billItem struct {
	limit   string
	startUS int64
	terms   lineTerms
}

// billFigures are the sums of an item's lines. Used is as metered, without refunds.
type billFigures struct{ used, prepaid, overage, amount amount.Amount }

// bill is all of an account's statements and drafts, with adjustments added to the lines that they adjust.
type bill map[billItem]billFigures

// add keeps no item whose figures are all zero.
func (b bill) add(item billItem, more billFigures) {
	sum := b[item]
	b[item] = billFigures{sum.used + more.used, sum.prepaid + more.prepaid, sum.overage + more.overage, sum.amount + more.amount}
	if b[item] == (billFigures{}) {
		delete(b, item)
	}
}

func (t *trial) statementLines(a *account) []*adminv1.StatementLine { return linesOf(t.statements(a)) }

func linesOf(statements []*adminv1.Statement) (lines []*adminv1.StatementLine) {
	for _, statement := range statements {
		lines = append(lines, statement.Lines...)
	}
	return lines
}

// statements includes the drafts.
func (t *trial) statements(a *account) (all []*adminv1.Statement) {
	for request := (&adminv1.ListStatementsRequest{Account: a.id}); ; {
		page, err := t.control.billing.ListStatements(context.Background(), request)
		t.must(err)
		all = append(append(all, page.Statements...), page.Drafts...)
		if request.PageToken = page.NextPageToken; request.PageToken == "" {
			return all
		}
	}
}

func (t *trial) billOf(lines []*adminv1.StatementLine) bill {
	b := bill{}
	for _, line := range lines {
		item := billItem{line.Limit, line.PeriodStart.AsTime().UnixMicro(), lineTerms{plan: line.Plan}}
		var charged amount.Amount
		if line.Currency != "" {
			item.terms.price, charged = t.amount(line.UnitPrice), t.amount(line.Amount)
		}
		b.add(item, billFigures{t.amount(line.Used) - t.amount(line.Corrected), t.amount(cmp.Or(line.GetPrepaid(), "0")), t.amount(line.Overage), charged})
	}
	return b
}

// requireSameBills makes a change of terms, which must leave all that was billed as it was.
// No simulated time passes meanwhile, so no report arrives.
func (t *trial) requireSameBills(change func()) {
	before := make([]bill, len(t.accounts))
	for i, a := range t.accounts {
		before[i] = t.billOf(t.statementLines(a))
	}
	change()
	for i, a := range t.accounts {
		if after := t.billOf(t.statementLines(a)); !maps.Equal(before[i], after) {
			t.fail("priced once: a change of terms at %v took the bill of %s from %v to %v", t.now, a.id, before[i], after)
		}
		for _, sum := range before[i] {
			if sum.amount > 0 {
				t.counts["charges that outlasted a change"]++
			}
		}
	}
}

func (f billFigures) String() string {
	return fmt.Sprintf("%v used, %v prepaid, %v over, %v due", f.used, f.prepaid, f.overage, f.amount)
}

func (i billItem) String() string {
	return fmt.Sprintf("%s@%d on %v", i.limit, i.startUS/1000%1_000_000, i.terms)
}
