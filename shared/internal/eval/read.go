package eval

import (
	"cmp"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/ratio"
)

// look gives an input that may be missing.
func (m *Machine) look(n *node) *field.Value {
	if m.trace != nil && m.ok() {
		m.trace(describe(n, &m.Values[n.slot.Index]))
	}
	value := &m.Values[n.slot.Index]
	switch {
	case value.Kind != field.Unreadable:
	case m.lenient && n.slot.Late, value.Misshapen && n.op == edgev1.Op_OP_HAS:
		return &absent
	default:
		m.fail(n.slot.Name, cmp.Or(value.Problem, "could not be read"))
	}
	return value
}

// absent is never written.
var absent field.Value

func (m *Machine) read(n *node) *field.Value {
	value := m.look(n)
	if !value.IsPresent() && m.ok() {
		m.failure = failure{subject: n.slot.Name, problem: "is missing", missing: true}
	}
	return value
}

func (m *Machine) readAs(n *node, kind field.Kind, otherwise string) *field.Value {
	value := m.read(n)
	if value.Kind != kind {
		m.fail(n.slot.Name, otherwise)
	}
	return value
}

func (m *Machine) readText(n *node) *field.Value {
	value := m.readAs(n, field.String, "must be a string")
	if value.Doubtful {
		m.fail(n.slot.Name, "is spelt in a way that backends read differently")
	}
	return value
}

func (m *Machine) readBoolean(n *node) bool {
	value := m.read(n)
	if value.Untyped && (string(value.Text) == "true" || string(value.Text) == "false") {
		return string(value.Text) == "true"
	}
	if value.Kind != field.True && value.Kind != field.False {
		m.fail(n.slot.Name, "must be true or false")
	}
	return value.Kind == field.True
}

func (m *Machine) readNumber(n *node) ratio.Ratio {
	value := m.read(n)
	number, err := ratio.Parse(value.Text)
	switch name := n.slot.Name; {
	case value.Kind != field.Number && (value.Kind != field.String || !n.input.NumberInText && !value.Untyped):
		m.fail(name, "must be a number")
	case err != nil:
		m.fail(name, err.Error())
	case value.Cut:
		m.fail(name, ratio.ErrRange.Error())
	case number.IsNegative() && !n.input.Signed:
		m.fail(name, "must not be negative")
	case n.input.Whole && !number.IsWhole():
		m.fail(name, "must be a whole number")
	}
	return number
}

// Rehearse runs the parts of p that read no late input and that its result may
// need. A client that could make them fail unnoticed would get to choose the fallback cost.
func (m *Machine) Rehearse(p *Program) (ok bool) {
	m.failure = failure{}
	m.rehearse(&p.root)
	return m.ok()
}

func (m *Machine) rehearse(n *node) {
	switch {
	case !n.late:
		m.run(n)
	case n.op == edgev1.Op_OP_CHOOSE && !n.operands[0].late:
		m.rehearse(m.branch(n))
	case (n.op == edgev1.Op_OP_AND || n.op == edgev1.Op_OP_OR) && !n.operands[0].late:
		if m.boolean(&n.operands[0]) == (n.op == edgev1.Op_OP_AND) {
			m.rehearse(&n.operands[1])
		}
	case n.op == edgev1.Op_OP_DEFAULT:
		wasOK := m.ok()
		m.rehearse(&n.operands[0])
		missing := wasOK && m.failure.missing
		if missing {
			m.failure = failure{}
		}
		if missing || n.operands[0].late {
			m.rehearse(&n.operands[1])
		}
	default:
		for i := range n.operands {
			m.rehearse(&n.operands[i])
		}
	}
}

func (m *Machine) run(n *node) {
	switch n.gives {
	case IDs:
		m.ids(n)
	case Number:
		m.number(n)
	case Boolean:
		m.boolean(n)
	default:
		m.text(n)
	}
}
