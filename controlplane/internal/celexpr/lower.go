package celexpr

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/types"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// kind is a type, named as messages name it.
type kind string

const (
	number  kind = "a number"
	text    kind = "a string"
	boolean kind = "true or false"
	ids     kind = "a field that holds an id or a list of ids"
	// A field of a body has whatever type its use needs.
	anyField kind = "a field"
	// A header or a parameter is a string, or a number where one is needed.
	textField kind = "a header or parameter"
)

var tooDeep = fmt.Sprintf("the expression is nested more than %d deep", maxDepth)

// compiler keeps the first fault and carries on, so that lowering reads as if nothing could fail.
type compiler struct {
	*Names
	source     string
	positions  *ast.SourceInfo
	use        Use
	pathParams []string

	// elements are those of the sums around the present node, outermost first. Within
	// a variable the first `hidden` of them have no names, since it was written elsewhere.
	elements []element
	hidden   int

	depth, nodes int
	info         Info
	fault        *Error
}

func (c *compiler) offset(at ast.Expr) int {
	span, _ := c.positions.GetOffsetRange(at.ID())
	return byteOffset(c.source, span.Start)
}

func (c *compiler) fail(at ast.Expr, format string, args ...any) *edgev1.Node {
	if c.fault == nil {
		c.fault = &Error{Offset: c.offset(at), Message: fmt.Sprintf(format, args...)}
	}
	return &edgev1.Node{}
}

func node(op edgev1.Op, operands ...*edgev1.Node) *edgev1.Node {
	return &edgev1.Node{Op: op, Operands: operands}
}

// lower compiles e as a value of the wanted kind.
func (c *compiler) lower(e ast.Expr, want kind) *edgev1.Node {
	c.depth++
	defer func() { c.depth-- }()
	switch c.nodes++; {
	case c.depth > maxDepth:
		return c.fail(e, "%s", tooDeep)
	case c.nodes > maxNodes:
		return c.fail(e, "the expression is too long once its variables are written out")
	case isInput(e):
		return c.reference(e, want)
	case e.Kind() == ast.ListKind:
		return c.fail(e, "a list can stand only after `in`")
	case e.Kind() != ast.CallKind && e.Kind() != ast.LiteralKind:
		return c.fail(e, "maps and messages are not supported")
	}
	if got := c.kindOf(e); !got.servesAs(want) {
		return c.fail(e, "this is %s, and %s is needed", got, want)
	}
	if e.Kind() == ast.LiteralKind {
		return c.literal(e)
	}
	return c.call(e, want)
}

func (k kind) servesAs(want kind) bool {
	return k == want || k == anyField || k == textField || k == text && want == ids
}

func (c *compiler) lowerAll(list []ast.Expr, want kind) []*edgev1.Node {
	nodes := make([]*edgev1.Node, len(list))
	for i, e := range list {
		nodes[i] = c.lower(e, want)
	}
	return nodes
}

// kindOf gives the type that e has by itself. It is anyField too for what lowering will refuse.
func (c *compiler) kindOf(e ast.Expr) kind {
	switch {
	case isInput(e):
		return c.inputKind(e)
	case e.Kind() == ast.CallKind:
		return c.callKind(e.AsCall())
	case e.Kind() != ast.LiteralKind:
		return anyField
	}
	switch e.AsLiteral().(type) {
	case types.Int, types.Uint, types.Double:
		return number
	case types.String:
		return text
	case types.Bool:
		return boolean
	}
	return anyField
}

// commonKind gives the most definite type among values that must share one.
func (c *compiler) commonKind(list []ast.Expr) kind {
	common := anyField
	for _, e := range list {
		switch k := c.kindOf(e); k {
		case anyField:
		case textField:
			common = k
		default:
			return k
		}
	}
	return common
}

var decimal = regexp.MustCompile(`^(-?)\s*0*(\d*)((?:\.\d+)?(?:[eE][+-]?\d+)?)`)

func (c *compiler) literal(e ast.Expr) *edgev1.Node {
	if message := misspeltNumber(c.source[c.offset(e):]); message != "" {
		return c.fail(e, "%s", message)
	}
	switch value := e.AsLiteral().(type) {
	case types.Int:
		return numberNode(strconv.FormatInt(int64(value), 10))
	case types.Uint:
		return numberNode(strconv.FormatUint(uint64(value), 10))
	case types.Double:
		// The parser has rounded it to a float, so the digits come from the source.
		parts := decimal.FindStringSubmatch(c.source[c.offset(e):])
		if parts[3] == "" {
			return c.fail(e, "write the sign next to its number")
		}
		return numberNode(parts[1] + max(parts[2], "0") + strings.ToLower(parts[3]))
	case types.String:
		if len(value) > maxTextBytes {
			return c.fail(e, "a string may have at most %d bytes", maxTextBytes)
		}
		return &edgev1.Node{Op: edgev1.Op_OP_TEXT, Literal: string(value)}
	case types.Bool:
		if value {
			return node(edgev1.Op_OP_TRUE)
		}
		return node(edgev1.Op_OP_FALSE)
	case types.Null:
		return c.fail(e, "null is not supported: has(field) is false for a null field")
	}
	return c.fail(e, "bytes are not supported")
}

func numberNode(digits string) *edgev1.Node {
	return &edgev1.Node{Op: edgev1.Op_OP_NUMBER, Literal: digits}
}
