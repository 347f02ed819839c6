package eval

import (
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/ratio"
)

// Sum is a total over a list. It is added up while the list is read, so that no element has to be kept.
type Sum struct {
	total   ratio.Ratio
	failure failure
}

// Add runs a sum's term on the element that is in the machine's values, and adds the result.
func (m *Machine) Add(sum *Sum, term *Program) {
	if sum.failure.problem != "" {
		return
	}
	// An element of the response is one of many shapes of event, so what it lacks is only missing.
	m.failure, m.lenient = failure{}, true
	sum.total = m.combine(edgev1.Op_OP_ADD, sum.total, m.number(&term.root))
	sum.failure, m.lenient = m.failure, false
	// Otherwise one element without a field would bring in a default for the whole list.
	sum.failure.missing = false
}

func (m *Machine) total(n *node) ratio.Ratio {
	m.read(n)
	sum := &m.Sums[n.sum]
	if sum.failure.problem != "" {
		m.fail(sum.failure.subject, sum.failure.problem)
	}
	return sum.total
}
