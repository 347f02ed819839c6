package eval

import (
	"bytes"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/ratio"
)

// Machine runs programs on one request's inputs. After a failure it carries on
// with zeros, which keeps error handling out of every operation.
type Machine struct {
	// Values are indexed by Slot.Index.
	Values []field.Value
	// Sums are indexed as Binder.BindSum says.
	Sums []Sum

	failure failure
	// lenient takes a late input that cannot be read for a missing one.
	lenient bool
	// trace, when set, hears of each input and table cell that is read, as a name and a value.
	trace func([2]string)
}

// failure holds constant strings, since a missing input with a default is no reason to allocate.
type failure struct {
	subject, problem string
	missing          bool
}

const theExpression = "the expression"

func (m *Machine) fail(subject, problem string) {
	if m.ok() {
		m.failure = failure{subject: subject, problem: problem}
	}
}

func (m *Machine) ok() bool { return m.failure.problem == "" }

// Problem says why the last run failed.
func (m *Machine) Problem() string { return m.failure.subject + " " + m.failure.problem }

// Cost runs a Number program and rounds its result up to millionths.
func (m *Machine) Cost(p *Program) (cost amount.Amount, ok bool) {
	m.failure = failure{}
	exact := m.number(&p.root)
	cost, fits := exact.CeilAmount()
	switch {
	case exact.IsNegative():
		m.fail("the cost", "is negative")
	case !fits:
		m.fail("the cost", "is too large")
	}
	return cost, m.ok()
}

// Estimate is Cost for a response that may not be whole. What could not be read of it counts as missing.
func (m *Machine) Estimate(p *Program) (cost amount.Amount, ok bool) {
	m.lenient = true
	cost, ok = m.Cost(p)
	m.lenient = false
	return cost, ok
}

// Text runs a Text program. Its result lasts until the inputs change.
func (m *Machine) Text(p *Program) (value *field.Value, ok bool) {
	m.failure = failure{}
	value = m.text(&p.root)
	return value, m.ok()
}

// LackedInput reports whether the last run failed only because an input was missing.
func (m *Machine) LackedInput() bool { return m.failure.missing }

// Holds runs a Boolean program.
func (m *Machine) Holds(p *Program) (holds, ok bool) {
	m.failure = failure{}
	holds = m.boolean(&p.root)
	return holds, m.ok()
}

// IDs runs an IDs program. It gives nil only on failure.
func (m *Machine) IDs(p *Program) []string {
	m.failure = failure{}
	switch value := m.ids(&p.root); {
	case !m.ok():
		return nil
	case value.Kind == field.List:
		return append([]string{}, value.IDs...)
	default:
		return []string{string(value.Text)}
	}
}

// Name runs an IDs program that must give one id at most. It gives none for an input that is missing or empty.
func (m *Machine) Name(p *Program) (name []byte, ok bool) {
	m.failure = failure{}
	switch value := m.ids(&p.root); {
	case m.failure.missing, value.Kind == field.String && len(value.Text) == 0 && m.failure.problem == notIDs:
		return nil, true
	case value.Kind == field.List || m.failure.problem == notIDs || hasC1Control(value.Text):
		m.failure = failure{subject: inputName(&p.root), problem: "must be a number, or at most 128 bytes of UTF-8 without control characters"}
		return nil, false
	default:
		return value.Text, m.ok()
	}
}

// hasC1Control finds U+0080 to U+009F, which a hold's id may have and stored text may not.
func hasC1Control(text []byte) bool {
	for i := 1; i < len(text); i++ {
		if text[i-1] == 0xc2 && text[i] < 0xa0 {
			return true
		}
	}
	return false
}

const notIDs = "must be an id of 1 to 128 bytes, or a list of up to 10000 of them"

// branch gives the operand of OP_CHOOSE that its condition picks.
func (m *Machine) branch(n *node) *node {
	if m.boolean(&n.operands[0]) {
		return &n.operands[1]
	}
	return &n.operands[2]
}

// orDefault is OP_DEFAULT for any type.
func orDefault[T any](m *Machine, n *node, run func(*Machine, *node) T) T {
	wasOK := m.ok()
	value := run(m, &n.operands[0])
	if wasOK && m.failure.missing {
		m.failure = failure{}
		return run(m, &n.operands[1])
	}
	return value
}

func (m *Machine) number(n *node) ratio.Ratio {
	switch n.op {
	case edgev1.Op_OP_NUMBER:
		return n.number
	case edgev1.Op_OP_READ_NUMBER:
		return m.readNumber(n)
	case edgev1.Op_OP_LIST_SIZE:
		return ratio.Whole(uint64(m.readAs(n, field.List, "must be a list").Size))
	case edgev1.Op_OP_TEXT_SIZE:
		return ratio.Whole(uint64(m.readAs(n, field.String, "must be a string").Size))
	case edgev1.Op_OP_SUM:
		return m.total(n)
	case edgev1.Op_OP_LOOK_UP_NUMBER:
		return m.cell(n).number
	case edgev1.Op_OP_CEIL:
		return m.number(&n.operands[0]).Ceil()
	case edgev1.Op_OP_FLOOR:
		return m.number(&n.operands[0]).Floor()
	case edgev1.Op_OP_TRUNCATE:
		return m.number(&n.operands[0]).Truncate()
	case edgev1.Op_OP_CHOOSE:
		return m.number(m.branch(n))
	case edgev1.Op_OP_DEFAULT:
		return orDefault(m, n, (*Machine).number)
	default:
		result := m.number(&n.operands[0])
		for i := 1; i < len(n.operands); i++ {
			result = m.combine(n.op, result, m.number(&n.operands[i]))
		}
		return result
	}
}

func (m *Machine) combine(op edgev1.Op, a, b ratio.Ratio) ratio.Ratio {
	result, fits := a, true
	switch op {
	case edgev1.Op_OP_ADD:
		result, fits = a.Plus(b)
	case edgev1.Op_OP_SUBTRACT:
		result, fits = a.Plus(b.Negated())
	case edgev1.Op_OP_MULTIPLY:
		result, fits = a.Times(b)
	case edgev1.Op_OP_DIVIDE:
		result, fits = a.Over(b)
	case edgev1.Op_OP_REMAINDER:
		result, fits = a.Remainder(b)
	default:
		if a.Less(b) == (op == edgev1.Op_OP_MAX) {
			result = b
		}
	}
	switch {
	case fits:
	case b.IsZero():
		m.fail(theExpression, "divides by zero")
	default:
		m.fail(theExpression, "reaches a number that is too large or has too many digits")
	}
	return result
}

func (m *Machine) boolean(n *node) bool {
	switch n.op {
	case edgev1.Op_OP_READ_BOOLEAN:
		return m.readBoolean(n)
	case edgev1.Op_OP_HAS:
		return m.look(n).IsPresent()
	case edgev1.Op_OP_LOOK_UP_BOOLEAN:
		return m.cell(n).text.Kind == field.True
	case edgev1.Op_OP_IN_TABLE:
		row := m.row(n)
		return row != noRow && row != n.table.fallback
	case edgev1.Op_OP_IN_TEXT:
		return m.isListed(m.text(&n.operands[0]), m.text(&n.operands[1]))
	case edgev1.Op_OP_EQUAL:
		return m.equalsAny(&n.operands[0], n.operands[1:])
	case edgev1.Op_OP_LESS:
		return m.number(&n.operands[0]).Less(m.number(&n.operands[1]))
	case edgev1.Op_OP_GREATER:
		left := m.number(&n.operands[0])
		return m.number(&n.operands[1]).Less(left)
	case edgev1.Op_OP_NOT:
		return !m.boolean(&n.operands[0])
	case edgev1.Op_OP_AND:
		return m.boolean(&n.operands[0]) && m.boolean(&n.operands[1])
	case edgev1.Op_OP_OR:
		return m.boolean(&n.operands[0]) || m.boolean(&n.operands[1])
	case edgev1.Op_OP_CHOOSE:
		return m.boolean(m.branch(n))
	case edgev1.Op_OP_DEFAULT:
		return orDefault(m, n, (*Machine).boolean)
	default:
		return n.op == edgev1.Op_OP_TRUE
	}
}

func (m *Machine) equalsAny(first *node, others []node) bool {
	switch first.gives {
	case Number:
		return among(m, first, others, (*Machine).number, func(_ *Machine, a, b ratio.Ratio) bool { return a == b })
	case Boolean:
		return among(m, first, others, (*Machine).boolean, func(_ *Machine, a, b bool) bool { return a == b })
	default:
		return among(m, first, others, (*Machine).text, (*Machine).sameText)
	}
}

func among[T any](m *Machine, first *node, others []node, run func(*Machine, *node) T, same func(*Machine, T, T) bool) bool {
	value := run(m, first)
	for i := range others {
		if same(m, value, run(m, &others[i])) {
			return true
		}
	}
	return false
}

func (m *Machine) sameText(a, b *field.Value) bool {
	same := a.Cut == b.Cut && bytes.Equal(a.Text, b.Text)
	if same && a.Cut {
		m.fail(theExpression, "compares two strings that are too long")
	}
	return same
}

// isListed looks for an item in a comma-separated list.
func (m *Machine) isListed(item, list *field.Value) bool {
	if list.Cut {
		m.fail(theExpression, "searches a list that is too long")
	}
	for listed := range bytes.SplitSeq(list.Text, []byte(",")) {
		if listed = bytes.TrimSpace(listed); len(listed) > 0 && !item.Cut && bytes.Equal(listed, item.Text) {
			return true
		}
	}
	return false
}

func (m *Machine) text(n *node) *field.Value {
	switch n.op {
	case edgev1.Op_OP_READ_TEXT:
		return m.readText(n)
	case edgev1.Op_OP_LOOK_UP_TEXT:
		return m.cell(n).text
	case edgev1.Op_OP_CHOOSE:
		return m.text(m.branch(n))
	case edgev1.Op_OP_DEFAULT:
		return orDefault(m, n, (*Machine).text)
	default:
		return &n.text
	}
}

func (m *Machine) ids(n *node) *field.Value {
	value, name := &n.text, "the id"
	switch n.op {
	case edgev1.Op_OP_CHOOSE:
		return m.ids(m.branch(n))
	case edgev1.Op_OP_DEFAULT:
		return orDefault(m, n, (*Machine).ids)
	case edgev1.Op_OP_READ_IDS, edgev1.Op_OP_READ_TEXT:
		value, name = m.read(n), n.slot.Name
	case edgev1.Op_OP_LOOK_UP_TEXT:
		value = m.cell(n).text
	default:
	}
	if !value.IsID() && (value.Kind != field.List || len(value.IDs) != value.Size) {
		m.fail(name, notIDs)
	}
	return value
}
