package eval

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/allotproxy/allot/internal/spelling"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/ratio"
)

const noRow = -1

// Table finds the row for a string. Once its programs are loaded it is only read.
type Table struct {
	source *edgev1.Table
	// exact and prefixes map folded keys to rows.
	exact, prefixes map[string]int
	// prefixLengths are those of the folded prefixes, longest first.
	prefixLengths []int
	// fallback is the default row, or noRow.
	fallback int
	columns  map[columnID]*Column
}

type columnID struct {
	name string
	of   Type
}

// Column has a value for each row of a table.
type Column struct {
	index int
	cells []cell
}

type cell struct {
	number ratio.Ratio
	// text is a string, true or false.
	text *field.Value
}

// NewTable checks a table and indexes its keys.
func NewTable(source *edgev1.Table) (*Table, error) {
	t := &Table{source: source, exact: map[string]int{}, prefixes: map[string]int{}, fallback: noRow, columns: map[columnID]*Column{}}
	for i, row := range source.GetRows() {
		index, key := t.exact, string(fold(nil, []byte(row.GetKey())))
		if row.GetPrefix() {
			index, t.prefixLengths = t.prefixes, append(t.prefixLengths, len(key))
		}
		if _, repeated := index[key]; repeated || row == nil || len(row.Cells) != len(source.Columns) {
			return nil, errors.New("the row " + strconv.Quote(row.GetKey()) + " is repeated or incomplete")
		}
		if index[key] = i; row.Prefix && key == "" {
			t.fallback = i
		}
	}
	slices.SortFunc(t.prefixLengths, func(a, b int) int { return cmp.Compare(b, a) })
	t.prefixLengths = slices.Compact(t.prefixLengths)
	return t, nil
}

// Column reads a column's cells as one type.
func (t *Table) Column(name string, of Type) (*Column, error) {
	if known := t.columns[columnID{name, of}]; known != nil {
		return known, nil
	}
	index := slices.Index(t.source.Columns, name)
	if index < 0 {
		return nil, errors.New("the table " + t.source.Name + " has no column " + strconv.Quote(name))
	}
	column := &Column{index: index, cells: make([]cell, len(t.source.Rows))}
	for i, row := range t.source.Rows {
		if err := column.cells[i].set(row.Cells[index], of); err != nil {
			return nil, errors.New("in the table " + t.source.Name + ", " + row.Cells[index] + " " + err.Error())
		}
	}
	t.columns[columnID{name, of}] = column
	return column, nil
}

func (c *cell) set(text string, of Type) (err error) {
	switch {
	case of == Number:
		c.number, err = ratio.Parse([]byte(text))
	case of == Text:
		c.text = new(field.Value)
		c.text.SetString(text)
	case text == "true":
		c.text = &field.Value{Kind: field.True}
	default:
		c.text = &absent
	}
	return err
}

// fold gives one form for the strings that a lenient backend takes for the same.
func fold(dst, key []byte) []byte {
	for key = bytes.TrimSpace(key); len(key) > 0; {
		r, size := utf8.DecodeRune(key)
		dst, key = utf8.AppendRune(dst, spelling.Fold(r)), key[size:]
	}
	return dst
}

// find gives the exact row, or else that of the longest prefix. It reports false
// if the key names that row only when letter case and spaces are ignored.
func (t *Table) find(key []byte) (row int, spelt bool) {
	var space [64]byte
	folded := fold(space[:0], key)
	if row, found := t.exact[string(folded)]; found {
		return row, string(key) == t.source.Rows[row].Key
	}
	for _, length := range t.prefixLengths {
		if row, found := t.prefixes[string(folded[:min(length, len(folded))])]; found {
			prefix := t.source.Rows[row].Key
			return row, strings.HasPrefix(string(key[:min(len(prefix), len(key))]), prefix)
		}
	}
	return noRow, true
}

// row refuses another spelling of a key, since that could otherwise get a cheaper default.
func (m *Machine) row(n *node) int {
	key := m.text(&n.operands[0])
	row, spelt := n.table.find(key.Text)
	switch {
	case key.Cut:
		m.fail(inputName(&n.operands[0]), "is too long")
	case !spelt:
		m.fail(inputName(&n.operands[0]), "differs in letter case or spaces from a known value")
	}
	return row
}

func (m *Machine) cell(n *node) *cell {
	row := m.row(n)
	if row == noRow {
		m.fail(inputName(&n.operands[0]), "is not one of the known values")
		return &noCell
	}
	if m.trace != nil && m.ok() {
		m.trace(describeCell(n, row))
	}
	return &n.column.cells[row]
}

var noCell = cell{text: &absent}

// inputName names the first input that a value comes from, for a message.
func inputName(n *node) string {
	for n.input == nil && len(n.operands) > 0 {
		n = &n.operands[0]
	}
	return cmp.Or(n.slot.Name, "the value")
}
