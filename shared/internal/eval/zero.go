package eval

import edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"

// IsZero reports whether a Number program gives zero whatever its late inputs turn out to be, as tokens × 0 does.
func (m *Machine) IsZero(p *Program) bool {
	m.failure = failure{}
	return m.isZero(&p.root) && m.ok()
}

func (m *Machine) isZero(n *node) bool {
	operands := n.operands
	switch {
	case !n.late:
		return m.number(n).IsZero()
	case n.op == edgev1.Op_OP_MULTIPLY:
		return m.isZero(&operands[0]) || m.isZero(&operands[1])
	case n.op == edgev1.Op_OP_DIVIDE || n.op == edgev1.Op_OP_REMAINDER:
		return m.isZero(&operands[0])
	case n.op == edgev1.Op_OP_CHOOSE && !operands[0].late:
		return m.isZero(m.branch(n))
	case n.op == edgev1.Op_OP_CHOOSE:
		operands = operands[1:]
	case n.input != nil || n.table != nil:
		return false
	}
	// Every other operation gives zero if all its operands do.
	for i := range operands {
		if !m.isZero(&operands[i]) {
			return false
		}
	}
	return true
}
