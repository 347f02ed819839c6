package celexpr

import (
	"cmp"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// signature describes a function or an operator.
type signature struct {
	// result is empty where it is that of the arguments.
	result kind
	// arguments is how many it takes; orMore allows further ones.
	arguments int
	orMore    bool
	// op is set where the call lowers to one node whose operands are of the result's kind.
	op edgev1.Op
}

var signatures = map[string]signature{
	operators.Add:           {result: number, arguments: 2, op: edgev1.Op_OP_ADD},
	operators.Subtract:      {result: number, arguments: 2, op: edgev1.Op_OP_SUBTRACT},
	operators.Multiply:      {result: number, arguments: 2, op: edgev1.Op_OP_MULTIPLY},
	operators.Divide:        {result: number, arguments: 2, op: edgev1.Op_OP_DIVIDE},
	operators.Modulo:        {result: number, arguments: 2, op: edgev1.Op_OP_REMAINDER},
	operators.Negate:        {result: number, arguments: 1},
	operators.LogicalNot:    {result: boolean, arguments: 1, op: edgev1.Op_OP_NOT},
	operators.LogicalAnd:    {result: boolean, arguments: 2, op: edgev1.Op_OP_AND},
	operators.LogicalOr:     {result: boolean, arguments: 2, op: edgev1.Op_OP_OR},
	operators.Equals:        {result: boolean, arguments: 2},
	operators.NotEquals:     {result: boolean, arguments: 2},
	operators.Less:          {result: boolean, arguments: 2},
	operators.LessEquals:    {result: boolean, arguments: 2},
	operators.Greater:       {result: boolean, arguments: 2},
	operators.GreaterEquals: {result: boolean, arguments: 2},
	operators.In:            {result: boolean, arguments: 2},
	operators.Conditional:   {arguments: 3},

	"ceil":    {result: number, arguments: 1, op: edgev1.Op_OP_CEIL},
	"default": {arguments: 2},
	"double":  {result: number, arguments: 1},
	"floor":   {result: number, arguments: 1, op: edgev1.Op_OP_FLOOR},
	"has":     {result: boolean, arguments: 1},
	"int":     {result: number, arguments: 1},
	"max":     {result: number, arguments: 2, orMore: true, op: edgev1.Op_OP_MAX},
	"min":     {result: number, arguments: 2, orMore: true, op: edgev1.Op_OP_MIN},
	"signed":  {result: number, arguments: 1},
	"size":    {result: number, arguments: 1},
	"string":  {result: text, arguments: 1},
	"sum":     {result: number, arguments: 3},
}

var functionNames = []string{"ceil", "default", "double", "floor", "has", "int", "max", "min", "signed", "size", "string", "sum"}

const noStringFunctions = `: list the values, as in x in ["a", "b"], or match their start with a table's key such as gpt-*`

// functionHints say what takes the place of some of CEL's own functions.
var functionHints = map[string]string{
	"startsWith": `: use a table whose key is a prefix, as in "tables: {gpt: [gpt-*]}" and then "body.model in gpt"`,
	"endsWith":   noStringFunctions, "contains": noStringFunctions, "matches": noStringFunctions,
}

// arguments reads x.size() as size(x).
func arguments(call ast.CallExpr) []ast.Expr {
	if call.IsMemberFunction() {
		return append([]ast.Expr{call.Target()}, call.Args()...)
	}
	return call.Args()
}

func (c *compiler) callKind(call ast.CallExpr) kind {
	signature, known := signatures[call.FunctionName()]
	args := arguments(call)
	switch {
	case !known || len(args) < signature.arguments:
		return anyField
	case signature.result == "":
		return c.commonKind(args[len(args)-2:])
	}
	return signature.result
}

func (c *compiler) call(e ast.Expr, want kind) *edgev1.Node {
	name, args := e.AsCall().FunctionName(), arguments(e.AsCall())
	signature, known := signatures[name]
	switch {
	case !known:
		return c.fail(e, "unknown function %q%s", name, cmp.Or(functionHints[name], spell.Suggest(name, functionNames)))
	case e.AsCall().IsMemberFunction() && name != "size":
		return c.fail(e, "%s is not a method: write %s(...)", name, name)
	case signature.orMore && len(args) < signature.arguments:
		return c.fail(e, "%s takes two arguments or more", name)
	case !signature.orMore && len(args) != signature.arguments:
		return c.fail(e, "%s takes %s", name, [...]string{1: "one argument", 2: "two arguments", 3: "a list, a name for its elements and a number, as in sum(body.items, item, item.count)"}[signature.arguments])
	case signature.op != edgev1.Op_OP_UNSPECIFIED:
		return node(signature.op, c.lowerAll(args, signature.result)...)
	}
	switch name {
	case operators.Negate:
		return node(edgev1.Op_OP_SUBTRACT, numberNode("0"), c.lower(args[0], number))
	case operators.Conditional:
		return node(edgev1.Op_OP_CHOOSE, c.lower(args[0], boolean), c.lower(args[1], want), c.lower(args[2], want))
	case "default":
		return node(edgev1.Op_OP_DEFAULT, c.lowerAll(args, want)...)
	case "has":
		return &edgev1.Node{Op: edgev1.Op_OP_HAS, Input: c.field(args[0], name)}
	case "size":
		return c.size(args[0])
	case "sum":
		return c.sum(args[0], args[1], args[2])
	case "string":
		return c.lower(args[0], text)
	case "int", "double", "signed":
		return c.convert(name, args[0])
	}
	return c.comparison(e, name, args)
}

// size counts a body's field as a list unless it is called a string. Were both
// taken, a client could send whichever counts for less.
func (c *compiler) size(of ast.Expr) *edgev1.Node {
	op := edgev1.Op_OP_LIST_SIZE
	if of.Kind() == ast.CallKind && of.AsCall().FunctionName() == "string" && len(arguments(of.AsCall())) == 1 {
		op, of = edgev1.Op_OP_TEXT_SIZE, arguments(of.AsCall())[0]
	}
	input := c.field(of, "size")
	switch c.kindOf(of) {
	case number:
		return c.fail(of, "a number has no size")
	case textField, text:
		op = edgev1.Op_OP_TEXT_SIZE
	default:
	}
	return &edgev1.Node{Op: op, Input: input}
}

func (c *compiler) convert(name string, from ast.Expr) *edgev1.Node {
	value := c.lower(from, number)
	if name == "signed" {
		if value.Op != edgev1.Op_OP_READ_NUMBER {
			return c.fail(from, "signed takes a field, such as body.offset")
		}
		allowNegative(value)
		return value
	}
	eachRead(value, func(input *edgev1.Input) {
		input.NumberInText = true
		input.Whole = input.Whole || name == "int"
	})
	if name == "int" && value.Op != edgev1.Op_OP_READ_NUMBER {
		return node(edgev1.Op_OP_TRUNCATE, value)
	}
	return value
}

func allowNegative(value *edgev1.Node) {
	eachRead(value, func(input *edgev1.Input) { input.Signed = true })
}

// eachRead visits the inputs that value may be, as they are, with no arithmetic between.
func eachRead(value *edgev1.Node, visit func(*edgev1.Input)) {
	switch value.Op {
	case edgev1.Op_OP_READ_NUMBER:
		visit(value.Input)
	case edgev1.Op_OP_DEFAULT:
		eachRead(value.Operands[0], visit)
		eachRead(value.Operands[1], visit)
	default:
	}
}

func (c *compiler) comparison(e ast.Expr, name string, args []ast.Expr) *edgev1.Node {
	switch name {
	case operators.Less:
		return c.compare(edgev1.Op_OP_LESS, args, number)
	case operators.Greater:
		return c.compare(edgev1.Op_OP_GREATER, args, number)
	case operators.LessEquals:
		return node(edgev1.Op_OP_NOT, c.compare(edgev1.Op_OP_GREATER, args, number))
	case operators.GreaterEquals:
		return node(edgev1.Op_OP_NOT, c.compare(edgev1.Op_OP_LESS, args, number))
	case operators.NotEquals:
		return node(edgev1.Op_OP_NOT, c.equal(e, args))
	case operators.In:
		return c.membership(e, args[0], args[1])
	}
	return c.equal(e, args)
}

func (c *compiler) membership(e, item, among ast.Expr) *edgev1.Node {
	switch {
	case among.Kind() == ast.ListKind && among.AsList().Size() > 0:
		return c.equal(e, append([]ast.Expr{item}, among.AsList().Elements()...))
	case c.tableOf(among.AsIdent()) != nil:
		c.info.NeedsFormat2 = true
		key := c.lower(item, text)
		c.checkPlanTable(key, among)
		return &edgev1.Node{Op: edgev1.Op_OP_IN_TABLE, Table: among.AsIdent(), Operands: []*edgev1.Node{key}}
	case c.kindOf(among) == text || c.kindOf(among) == textField:
		c.info.NeedsFormat2 = true
		operands := c.lowerAll([]ast.Expr{item, among}, text)
		c.checkPlanList(operands[0], operands[1], among)
		return node(edgev1.Op_OP_IN_TEXT, operands...)
	case among.Kind() == ast.IdentKind:
		c.input(among) // An unknown name explains more than the fault below.
	}
	return c.fail(among, "`in` needs a list that is written out and not empty, such as [\"a\", \"b\"], a table, or a label with commas")
}

// sum adds up a term for each element of a list.
func (c *compiler) sum(list, name, term ast.Expr) *edgev1.Node {
	input := c.field(list, "sum")
	late := isLate(input.Place) || input.Place == edgev1.Place_PLACE_ELEMENT && c.elements[len(c.elements)-1].late
	switch kind := c.kindOf(list); {
	case kind != anyField:
		return c.fail(list, "sum takes a list in a body, or response.events")
	case name.Kind() != ast.IdentKind || IsReserved(name.AsIdent()):
		return c.fail(name, "sum's second argument is a new name for each element, as in sum(body.items, item, item.count)")
	}
	c.info.NeedsFormat2, c.elements = true, append(c.elements, element{name.AsIdent(), late})
	each := c.lower(term, number)
	c.elements = c.elements[:len(c.elements)-1]
	return &edgev1.Node{Op: edgev1.Op_OP_SUM, Input: input, Operands: []*edgev1.Node{each}}
}

func (c *compiler) equal(e ast.Expr, args []ast.Expr) *edgev1.Node {
	switch shared := c.commonKind(args); shared {
	case anyField:
		c.lowerAll(args, text) // A fault inside an operand explains more than the one below.
		return c.fail(e, "the type to compare is unclear: wrap one side in string() or double()")
	case textField:
		return c.compare(edgev1.Op_OP_EQUAL, args, text)
	default:
		return c.compare(edgev1.Op_OP_EQUAL, args, shared)
	}
}

// compare lets a field that is only compared be negative, as a latitude may be.
func (c *compiler) compare(op edgev1.Op, args []ast.Expr, as kind) *edgev1.Node {
	operands := c.lowerAll(args, as)
	for i, operand := range operands {
		if allowNegative(operand); i > 0 {
			c.checkPlanLiteral(operands[0], operand, args[i])
			c.checkPlanLiteral(operand, operands[0], args[0])
		}
	}
	return node(op, operands...)
}
