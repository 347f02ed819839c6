package eval

import (
	"slices"
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
)

// Trace runs p and lists the inputs and table cells that it read, each once, as a name and a value for people.
// With lenient it runs as Estimate does.
func (m *Machine) Trace(p *Program, lenient bool) (read [][2]string) {
	m.failure = failure{}
	m.trace = func(entry [2]string) {
		if !slices.Contains(read, entry) {
			read = append(read, entry)
		}
	}
	m.lenient = lenient
	m.run(&p.root)
	m.trace, m.lenient = nil, false
	return read
}

func describe(n *node, value *field.Value) [2]string {
	name := n.slot.Name
	if n.slot.Late && value.Kind == field.Unreadable && value.Problem == "" {
		value = &absent // The response never gave it.
	}
	switch {
	case n.op == edgev1.Op_OP_HAS && (value.Kind != field.Unreadable || value.Misshapen):
		return [2]string{"has(" + name + ")", strconv.FormatBool(value.IsPresent() && !value.Misshapen)}
	case value.Kind == field.Unreadable:
	case n.op == edgev1.Op_OP_LIST_SIZE && value.Kind == field.List, n.op == edgev1.Op_OP_TEXT_SIZE && value.Kind == field.String:
		return [2]string{"size(" + name + ")", strconv.Itoa(value.Size)}
	}
	shown := kindWords[value.Kind]
	switch value.Kind {
	case field.Number:
		shown = string(value.Text)
	case field.String:
		shown = strconv.Quote(string(value.Text))
	case field.List:
		shown = "a list of " + strconv.Itoa(value.Size)
	default:
	}
	if value.Cut {
		shown += "..."
	}
	return [2]string{name, shown}
}

// describeCell names a cell by its row's key, which shows whether a prefix or the default matched.
func describeCell(n *node, row int) [2]string {
	table := n.table.source
	key, shown := table.Rows[row].Key, table.Rows[row].Cells[n.column.index]
	switch {
	case row == n.table.fallback:
		key = "default"
	case table.Rows[row].Prefix:
		key += "*"
	}
	name := table.Name + "[" + strconv.Quote(key) + "]"
	if column := table.Columns[n.column.index]; column != "" {
		name += "." + column
	}
	if n.op == edgev1.Op_OP_LOOK_UP_TEXT {
		shown = strconv.Quote(shown)
	}
	return [2]string{name, shown}
}

var kindWords = [...]string{
	field.Missing: "missing", field.Null: "null", field.False: "false", field.True: "true",
	field.Object: "an object", field.Unreadable: "unreadable",
}
