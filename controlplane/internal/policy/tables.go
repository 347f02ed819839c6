package policy

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/celexpr"
	"github.com/allotproxy/allot/internal/spelling"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

var (
	columnName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_]*$`)
	// smallNumber has more decimals than an amount, as the price of one token may.
	smallNumber = regexp.MustCompile(`^0\.\d{7,18}$|^[1-9](?:\.\d{1,9})?[eE]-0?(?:\d|1[0-8])$`)
	// withCurrency matches $2.50, US$ 3/M, 2,50 € and 2.50 USD.
	withCurrency = regexp.MustCompile(`^[A-Z]{0,2}\p{Sc} ?\.?\d|^\d[\d.,_]*(?: ?\p{Sc}| [A-Z]{3}$)`)
)

// tableDraft is a table with the type of each column, which its first row decides.
type tableDraft struct {
	*edgev1.Table
	types []celexpr.ColumnType
	// taken has the keys in the form in which a proxy compares them.
	taken map[string]*node
}

func (l *loader) tables(n *node) {
	for _, entry := range l.entries(n, `"tables"`) {
		t := tableDraft{Table: &edgev1.Table{Name: entry.key.text}, taken: map[string]*node{}}
		if entry.value.kind == sequence {
			for _, item := range entry.value.items {
				l.tableKey(&t, item, false)
			}
		} else {
			l.tableRows(&t, entry.value)
		}
		switch {
		case len(t.Rows) == 0 && (entry.value.kind == sequence || entry.value.kind == mapping):
			l.fault(entry.value, "the table %q has no rows", t.Name)
		case len(t.Rows) > maxTableRows:
			l.fault(entry.key, "a table may have %d rows, and this one has %d", maxTableRows, len(t.Rows))
		}
		if err := l.names.AddTable(t.Name, t.Columns, t.types, t.Rows...); err != nil {
			l.fault(entry.key, "%v", err)
		}
		l.policy.Tables = append(l.policy.Tables, t.Table)
		l.needFormat2()
	}
}

func (l *loader) tableRows(t *tableDraft, n *node) {
	for i, source := range l.entries(n, fmt.Sprintf("the table %q", t.Name)) {
		row, cells := l.tableKey(t, source.key, true), fields{"": source.value}
		if i == 0 {
			l.tableColumns(t, source.value)
		}
		what := fmt.Sprintf("the row %q", source.key.text)
		if t.Columns[0] != "" {
			cells = l.fields(source.value, what, t.Columns)
		}
		for j, column := range t.Columns {
			row.Cells = append(row.Cells, l.tableCell(l.need(source.value, cells, what, column), t.types[j]))
		}
	}
}

func (l *loader) tableColumns(t *tableDraft, first *node) {
	for _, column := range first.entries {
		if !columnName.MatchString(column.key.text) {
			l.fault(column.key, "a column's name is a letter and then letters, digits or _; %q is not", column.key.text)
		}
		t.Columns, t.types = append(t.Columns, column.key.text), append(t.types, columnType(column.value))
	}
	if len(t.Columns) == 0 {
		t.Columns, t.types = []string{""}, []celexpr.ColumnType{columnType(first)}
	}
}

// tableKey adds a row for a name, for a prefix such as "gpt-*", or for the default.
func (l *loader) tableKey(t *tableDraft, n *node, mayBeDefault bool) *edgev1.TableRow {
	text := l.label(n, "")
	row := &edgev1.TableRow{}
	if row.Key, row.Prefix = strings.CutSuffix(text, "*"); mayBeDefault && text == defaultRuleKey {
		row.Key, row.Prefix = "", true
	}
	folded := strings.Map(spelling.Fold, strings.TrimSpace(row.Key)) + strconv.FormatBool(row.Prefix)
	switch first := t.taken[folded]; {
	case strings.Contains(row.Key, "*"):
		l.fault(n, "* can stand only at the end of a key, where it makes the key a prefix")
	case text == "*":
		l.fault(n, `* alone matches everything; in a table of values, write "default"`)
	case first != nil:
		l.fault(n, "this is the same key as %q on line %d, apart from letter case at most", first.text, first.line)
	}
	t.taken[folded], t.Rows = n, append(t.Rows, row)
	return row
}

// columnType takes a sum of money for a number, so that the fault is in its cell and not in each expression that uses it.
func columnType(first *node) celexpr.ColumnType {
	if first.plain && withCurrency.MatchString(first.text) {
		return celexpr.Numbers
	}
	return cellType(first)
}

func cellType(n *node) celexpr.ColumnType {
	switch {
	case n.plain && numeric.MatchString(n.text):
		return celexpr.Numbers
	case n.plain && slices.Contains([]string{"true", "false"}, strings.ToLower(n.text)):
		return celexpr.Booleans
	}
	return celexpr.Strings
}

func (l *loader) tableCell(n *node, of celexpr.ColumnType) string {
	switch {
	case n == nil:
		return ""
	case of == celexpr.Booleans:
		return strconv.FormatBool(l.flag(n))
	case of == celexpr.Strings:
		return l.label(n, "")
	case smallNumber.MatchString(n.text):
		return n.text
	case withCurrency.MatchString(n.text):
		l.fault(n, "%q is not a number; leave out the currency or, for a column of strings, put it in quotes", n.text)
		return ""
	}
	figure, _ := parsed(l, n, parseNumber)
	return figure.String()
}

func (l *loader) variables(n *node) {
	for _, entry := range l.entries(n, `"variables"`) {
		if source, ok := l.expressionSource(entry.value); ok {
			if err := l.names.AddVariable(entry.key.text, source); err != nil {
				l.expressionFault(entry.value, entry.key, err)
			}
			l.policy.Variables = append(l.policy.Variables, &edgev1.Variable{Name: entry.key.text, Source: source})
		}
	}
}
