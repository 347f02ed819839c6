package eval

import (
	"math/big"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
)

// byNumber binds inputs whose names are their slots. The expressions here have no sums and no tables.
type byNumber struct{ Binder }

func (byNumber) Bind(input *edgev1.Input, _ bool) (Slot, error) {
	index, err := strconv.Atoi(input.Name)
	return Slot{Index: index, Name: input.Name}, err
}

// twin draws an expression and works it out with math/big. A nil value is a division by zero.
type twin struct {
	t      *rapid.T
	values []field.Value
	// huge says that some step came near the size of number that may be refused.
	huge bool
}

var arithmetic = []edgev1.Op{
	edgev1.Op_OP_ADD, edgev1.Op_OP_SUBTRACT, edgev1.Op_OP_MULTIPLY, edgev1.Op_OP_DIVIDE, edgev1.Op_OP_REMAINDER,
	edgev1.Op_OP_MIN, edgev1.Op_OP_MAX, edgev1.Op_OP_CEIL, edgev1.Op_OP_FLOOR, edgev1.Op_OP_TRUNCATE,
	edgev1.Op_OP_LESS, edgev1.Op_OP_GREATER, edgev1.Op_OP_EQUAL,
}

func (w *twin) draw(depth int) (*edgev1.Node, *big.Rat) {
	if depth == 0 {
		return w.leaf()
	}
	op := rapid.SampledFrom(arithmetic).Draw(w.t, "op")
	left, a := w.draw(rapid.IntRange(0, depth-1).Draw(w.t, "depth"))
	right, b := w.draw(depth - 1)
	n := &edgev1.Node{Op: op, Operands: []*edgev1.Node{left, right}}
	switch {
	case shapes[op].most == 1:
		n.Operands, b = n.Operands[:1], a
	case shapes[op].gives == Boolean:
		one, zero := &edgev1.Node{Op: edgev1.Op_OP_NUMBER, Literal: "1"}, &edgev1.Node{Op: edgev1.Op_OP_NUMBER, Literal: "0"}
		n = &edgev1.Node{Op: edgev1.Op_OP_CHOOSE, Operands: []*edgev1.Node{n, one, zero}}
	}
	if a == nil || b == nil {
		return n, nil
	}
	w.huge = w.huge || max(a.Num().BitLen(), a.Denom().BitLen())+max(b.Num().BitLen(), b.Denom().BitLen()) > 100
	return n, apply(op, a, b)
}

func (w *twin) leaf() (*edgev1.Node, *big.Rat) {
	text := strconv.FormatInt(rapid.Int64Range(-20, 1<<40).Draw(w.t, "digits"), 10) + "e" + strconv.Itoa(rapid.IntRange(-8, 2).Draw(w.t, "exponent"))
	exact, _ := new(big.Rat).SetString(text)
	w.values = append(w.values, field.Value{Kind: field.Number, Text: []byte(text)})
	return &edgev1.Node{Op: edgev1.Op_OP_READ_NUMBER, Input: &edgev1.Input{Name: strconv.Itoa(len(w.values) - 1), Signed: true}}, exact
}

func apply(op edgev1.Op, a, b *big.Rat) *big.Rat {
	result := new(big.Rat)
	pick := func(first bool, x, y *big.Rat) *big.Rat { return map[bool]*big.Rat{true: x, false: y}[first] }
	switch op {
	case edgev1.Op_OP_ADD:
		return result.Add(a, b)
	case edgev1.Op_OP_SUBTRACT:
		return result.Sub(a, b)
	case edgev1.Op_OP_MULTIPLY:
		return result.Mul(a, b)
	case edgev1.Op_OP_DIVIDE, edgev1.Op_OP_REMAINDER:
		if b.Sign() == 0 {
			return nil
		}
		if result.Quo(a, b); op == edgev1.Op_OP_DIVIDE {
			return result
		}
		return result.Sub(a, result.Mul(b, apply(edgev1.Op_OP_TRUNCATE, result, nil)))
	case edgev1.Op_OP_MIN:
		return pick(a.Cmp(b) < 0, a, b)
	case edgev1.Op_OP_MAX:
		return pick(a.Cmp(b) > 0, a, b)
	case edgev1.Op_OP_FLOOR:
		return result.SetInt(new(big.Int).Div(a.Num(), a.Denom()))
	case edgev1.Op_OP_CEIL:
		return result.Neg(apply(edgev1.Op_OP_FLOOR, result.Neg(a), nil))
	case edgev1.Op_OP_TRUNCATE:
		return result.SetInt(new(big.Int).Quo(a.Num(), a.Denom()))
	default:
		order := map[edgev1.Op]int{edgev1.Op_OP_LESS: -1, edgev1.Op_OP_GREATER: 1}[op]
		return pick(a.Cmp(b) == order, big.NewRat(1, 1), result)
	}
}

func agreesWithMathBig(t *rapid.T) {
	w := twin{t: t}
	root, exact := w.draw(rapid.IntRange(1, 4).Draw(t, "depth"))
	program, err := Load(&edgev1.Program{Root: root}, Number, byNumber{})
	if err != nil {
		t.Fatal(err)
	}
	m := Machine{Values: w.values}
	cost, ok := m.Cost(program)
	if !ok && w.huge && strings.Contains(m.Problem(), "too many digits") {
		return
	}
	var want *big.Int
	if exact != nil && exact.Sign() >= 0 {
		want = apply(edgev1.Op_OP_CEIL, new(big.Rat).Mul(exact, big.NewRat(1e6, 1)), nil).Num()
	}
	if ok != (want != nil && want.IsInt64()) || ok && int64(cost) != want.Int64() {
		t.Fatalf("got %v, %v (%s), and math/big gives %v", cost, ok, m.Problem(), exact)
	}
}

func TestCostAgreesWithMathBig(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		for range 30 {
			agreesWithMathBig(t)
		}
	})
}

func FuzzCost(f *testing.F) {
	f.Add([]byte(strings.Repeat("Any bytes will do as a source of choices. ", 40)))
	f.Fuzz(rapid.MakeFuzz(agreesWithMathBig))
}
