// Package eval runs compiled expressions, exactly.
package eval

import (
	"errors"
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/ratio"
)

// These are above what the compiler can make of the longest expression that it takes.
const (
	maxDepth = 128
	maxNodes = 4096
)

// Type is what a program or one of its nodes gives.
type Type uint8

// The types.
const (
	// AnyType is for Load, to take a program of whatever type it has.
	AnyType Type = iota
	Number
	Text
	Boolean
	IDs
)

// Slot is where a program finds an input.
type Slot struct {
	// Index is into the values that the program is run on.
	Index int
	// Name is the input as an expression spells it.
	Name string
	// Late is true of an input that is not known until the request has been forwarded.
	Late bool
}

// Binder gives a program what its names stand for.
type Binder interface {
	// Bind finds an input its slot. With ids, the elements of a list are needed too.
	Bind(input *edgev1.Input, ids bool) (Slot, error)
	// BindSum gives the index in Machine.Sums of a sum over a list that was just bound. It
	// calls loadTerm once, and while that runs, an element is one of that list's.
	BindSum(sum *edgev1.Node, loadTerm func() (*Program, error)) (index int, err error)
	Column(table, column string, of Type) (*Column, error)
	Table(name string) (*Table, error)
}

// Program is a checked expression. It is only read, so requests may share it.
type Program struct{ root node }

type node struct {
	op       edgev1.Op
	gives    Type
	operands []node
	// reads and late say whether this node or one below it reads an input, and a late one.
	reads, late bool

	number ratio.Ratio
	text   field.Value
	input  *edgev1.Input
	slot   Slot
	table  *Table
	column *Column
	sum    int
}

// shape is what an operation gives and takes. AnyType is that of the node's surroundings.
type shape struct {
	gives, takes Type
	least, most  int
	reads        bool
}

var shapes = [...]shape{
	edgev1.Op_OP_NUMBER:       {gives: Number},
	edgev1.Op_OP_TEXT:         {gives: Text},
	edgev1.Op_OP_TRUE:         {gives: Boolean},
	edgev1.Op_OP_FALSE:        {gives: Boolean},
	edgev1.Op_OP_READ_NUMBER:  {gives: Number, reads: true},
	edgev1.Op_OP_READ_TEXT:    {gives: Text, reads: true},
	edgev1.Op_OP_READ_BOOLEAN: {gives: Boolean, reads: true},
	edgev1.Op_OP_READ_IDS:     {gives: IDs, reads: true},
	edgev1.Op_OP_HAS:          {gives: Boolean, reads: true},
	edgev1.Op_OP_LIST_SIZE:    {gives: Number, reads: true},
	edgev1.Op_OP_TEXT_SIZE:    {gives: Number, reads: true},
	edgev1.Op_OP_ADD:          {gives: Number, takes: Number, least: 2, most: 2},
	edgev1.Op_OP_SUBTRACT:     {gives: Number, takes: Number, least: 2, most: 2},
	edgev1.Op_OP_MULTIPLY:     {gives: Number, takes: Number, least: 2, most: 2},
	edgev1.Op_OP_DIVIDE:       {gives: Number, takes: Number, least: 2, most: 2},
	edgev1.Op_OP_REMAINDER:    {gives: Number, takes: Number, least: 2, most: 2},
	edgev1.Op_OP_MIN:          {gives: Number, takes: Number, least: 2, most: maxNodes},
	edgev1.Op_OP_MAX:          {gives: Number, takes: Number, least: 2, most: maxNodes},
	edgev1.Op_OP_CEIL:         {gives: Number, takes: Number, least: 1, most: 1},
	edgev1.Op_OP_FLOOR:        {gives: Number, takes: Number, least: 1, most: 1},
	edgev1.Op_OP_TRUNCATE:     {gives: Number, takes: Number, least: 1, most: 1},
	edgev1.Op_OP_EQUAL:        {gives: Boolean, least: 2, most: maxNodes},
	edgev1.Op_OP_LESS:         {gives: Boolean, takes: Number, least: 2, most: 2},
	edgev1.Op_OP_GREATER:      {gives: Boolean, takes: Number, least: 2, most: 2},
	edgev1.Op_OP_NOT:          {gives: Boolean, takes: Boolean, least: 1, most: 1},
	edgev1.Op_OP_AND:          {gives: Boolean, takes: Boolean, least: 2, most: 2},
	edgev1.Op_OP_OR:           {gives: Boolean, takes: Boolean, least: 2, most: 2},
	edgev1.Op_OP_CHOOSE:       {least: 3, most: 3},
	edgev1.Op_OP_DEFAULT:      {least: 2, most: 2},

	edgev1.Op_OP_LOOK_UP_NUMBER:  {gives: Number, takes: Text, least: 1, most: 1},
	edgev1.Op_OP_LOOK_UP_TEXT:    {gives: Text, takes: Text, least: 1, most: 1},
	edgev1.Op_OP_LOOK_UP_BOOLEAN: {gives: Boolean, takes: Text, least: 1, most: 1},
	edgev1.Op_OP_IN_TABLE:        {gives: Boolean, takes: Text, least: 1, most: 1},
	edgev1.Op_OP_IN_TEXT:         {gives: Boolean, takes: Text, least: 2, most: 2},
	edgev1.Op_OP_SUM:             {gives: Number, takes: Number, least: 1, most: 1, reads: true},
}

var (
	errTooLarge = errors.New("the program is too large")
	errShape    = errors.New("an operation has the wrong operands")
	errType     = errors.New("an operation has the wrong type")
)

// Load checks a program, so that running it cannot go wrong in any way that its inputs do not cause.
func Load(program *edgev1.Program, want Type, bind Binder) (*Program, error) {
	l := loader{bind: bind}
	root, err := l.load(program.GetRoot(), want, 1)
	if err != nil {
		return nil, err
	}
	return &Program{root}, nil
}

// Type is what p gives.
func (p *Program) Type() Type { return p.root.gives }

// IsConstant reports whether p reads no input and no table.
func (p *Program) IsConstant() bool { return !p.root.reads }

// IsLate reports whether p reads a late input.
func (p *Program) IsLate() bool { return p.root.late }

type loader struct {
	bind  Binder
	nodes int
}

func (l *loader) load(from *edgev1.Node, want Type, depth int) (node, error) {
	if l.nodes++; l.nodes > maxNodes || depth > maxDepth {
		return node{}, errTooLarge
	}
	op := from.GetOp()
	if op <= 0 || int(op) >= len(shapes) {
		return node{}, errors.New("unknown operation " + strconv.Itoa(int(op)))
	}
	shape := shapes[op]
	if len(from.Operands) < shape.least || len(from.Operands) > shape.most || shape.reads != (from.Input != nil) {
		return node{}, errShape
	}
	n := node{op: op, gives: shape.gives, reads: shape.reads, input: from.Input}
	if op == edgev1.Op_OP_SUM {
		err := l.loadSum(&n, from, want, depth)
		return n, err
	}
	takes := shape.takes
	if shape.gives == AnyType {
		takes = want
	}
	for i, operand := range from.Operands {
		isCondition := op == edgev1.Op_OP_CHOOSE && i == 0
		needs := takes
		if isCondition {
			needs = Boolean
		}
		loaded, err := l.load(operand, needs, depth+1)
		if err != nil {
			return node{}, err
		}
		if takes == AnyType && !isCondition {
			takes = loaded.gives
		}
		n.operands = append(n.operands, loaded)
		n.reads, n.late = n.reads || loaded.reads, n.late || loaded.late
	}
	if n.gives == AnyType {
		n.gives = takes
	}
	if !n.gives.servesAs(want) || op == edgev1.Op_OP_EQUAL && takes == IDs {
		return node{}, errType
	}
	if want == IDs {
		n.gives = IDs
	}
	err := l.finish(&n, from)
	return n, err
}

func (l *loader) loadSum(n *node, from *edgev1.Node, want Type, depth int) (err error) {
	if !n.gives.servesAs(want) {
		return errType
	}
	if n.slot, err = l.bind.Bind(n.input, false); err != nil {
		return err
	}
	n.sum, err = l.bind.BindSum(from, func() (*Program, error) {
		term, err := l.load(from.Operands[0], Number, depth+1)
		n.operands = []node{term}
		return &Program{term}, err
	})
	n.late = n.slot.Late
	return err
}

func (t Type) servesAs(want Type) bool {
	return want == AnyType || t == want || t == Text && want == IDs
}

func (l *loader) finish(n *node, from *edgev1.Node) (err error) {
	switch literal := from.Literal; {
	case n.input != nil:
		n.slot, err = l.bind.Bind(n.input, n.op == edgev1.Op_OP_READ_IDS)
		n.late = n.slot.Late
	case n.op >= edgev1.Op_OP_LOOK_UP_NUMBER && n.op <= edgev1.Op_OP_IN_TABLE:
		n.reads = true
		if n.table, err = l.bind.Table(from.Table); err == nil && n.op != edgev1.Op_OP_IN_TABLE {
			n.column, err = l.bind.Column(from.Table, literal, shapes[n.op].gives)
		}
	case n.op == edgev1.Op_OP_NUMBER:
		if n.number, err = ratio.Parse([]byte(literal)); err != nil {
			return errors.New(literal + " " + err.Error())
		}
	case n.op == edgev1.Op_OP_TEXT:
		if n.text.SetString(literal); n.text.Cut {
			return errTooLarge
		}
	case n.op == edgev1.Op_OP_DIVIDE || n.op == edgev1.Op_OP_REMAINDER:
		var m Machine
		if divisor := &n.operands[1]; !divisor.reads && m.number(divisor).IsZero() {
			return errors.New(theExpression + " divides by zero")
		}
	}
	return err
}
