// Package celexpr compiles the subset of CEL that a policy may use into
// programs that a proxy runs. docs/expressions.md defines the subset.
package celexpr

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/google/cel-go/common"
	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/parser"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/pricing"
)

const (
	maxSourceBytes = 2048
	maxDepth       = 48
	maxTextBytes   = 256
	maxListIndex   = 1_000_000
	// maxNodes bounds an expression once its variables are written out.
	maxNodes = 3000
)

// Use is what an expression is for. It decides the expression's type and what it may read.
type Use int

const (
	// Cost is a number worked out from the request.
	Cost Use = iota
	// Condition is true or false of the request.
	Condition
	// Final is a number that may also read the response.
	Final
	// IDs is the id of a hold, or a list of them. It may read the response.
	IDs
	// Text is a string of the request.
	Text
	// Value is a string or a number of the request, which names a counter.
	Value
	// BodyCondition is a Condition that is needed before the caller is known.
	BodyCondition
	// EventCondition is true or false of one event of a response, which it calls `event`.
	EventCondition
	// anyUse checks a variable, whose uses are not known yet.
	anyUse
)

// Info says what a program reads.
type Info struct {
	ReadsResponse, ReadsUpload bool
	// ResponseHeaders are in lower case, each once.
	ResponseHeaders []string
	// RequestEntries are the headers and the query and path parameters.
	RequestEntries []*edgev1.Input
	// NeedsFormat2 is true if a proxy that knows only format 1 could not run the program.
	NeedsFormat2 bool
}

// Error is a fault in an expression.
type Error struct {
	// Offset is in bytes from the start of the source.
	Offset  int
	Message string
}

func (e *Error) Error() string { return e.Message }

// AnyParams stands for the parameters of a route that is not known yet.
var AnyParams = []string{"*"}

// Compile checks source and lowers it to a program. pathParams are the names
// in the route's pattern. Any error is an *Error.
func (n *Names) Compile(source string, use Use, pathParams []string) (*edgev1.Program, Info, error) {
	tree, fault := parse(source)
	if fault != nil {
		return nil, Info{}, fault
	}
	c := compiler{Names: n, source: source, positions: tree.SourceInfo(), use: use, pathParams: pathParams}
	if use == EventCondition {
		c.elements = []element{{name: "event", late: true}}
	}
	root := c.lower(tree.Expr(), use.kind())
	if c.fault != nil {
		return nil, Info{}, c.fault
	}
	c.info.NeedsFormat2 = c.info.NeedsFormat2 || c.info.ReadsUpload && (use != Final || c.info.ReadsResponse)
	program := &edgev1.Program{Source: source, Root: root}
	if err := pricing.Check(program); err != nil {
		return nil, Info{}, &Error{Message: err.Error()}
	}
	return program, c.info, nil
}

func (u Use) kind() kind {
	switch u {
	case Condition, BodyCondition, EventCondition:
		return boolean
	case Text:
		return text
	case IDs, Value:
		return ids
	default:
		return number
	}
}

func parse(source string) (*ast.AST, *Error) {
	switch {
	case len(source) > maxSourceBytes:
		return nil, &Error{Message: fmt.Sprintf("the expression is longer than %d bytes", maxSourceBytes)}
	case !utf8.ValidString(source):
		return nil, &Error{Message: "the expression is not valid UTF-8"}
	case strings.TrimSpace(source) == "":
		return nil, &Error{Message: "the expression is empty"}
	}
	// Without macros, has() and the comprehensions arrive as plain calls.
	cel, err := parser.NewParser(parser.MaxRecursionDepth(2 * maxDepth))
	if err != nil {
		return nil, &Error{Message: err.Error()}
	}
	text := common.NewTextSource(source)
	tree, faults := cel.Parse(text)
	if len(faults.GetErrors()) == 0 {
		return tree, nil
	}
	first := faults.GetErrors()[0]
	offset, _ := text.LocationOffset(first.Location)
	at := byteOffset(source, offset)
	// The parser stops at the separator in 10_000 or 10,000.
	start := len(strings.TrimRight(source[:at], "0123456789"))
	if message := misspeltNumber(source[start:]); message != "" {
		return nil, &Error{Offset: start, Message: message}
	}
	return nil, &Error{Offset: at, Message: syntaxMessage(first.Message)}
}

// syntaxMessage drops the parser's lists of the tokens that it expected.
func syntaxMessage(message string) string {
	if strings.Contains(message, "recursion") {
		return tooDeep
	}
	message, _, _ = strings.Cut(message, " expecting {")
	message = strings.ReplaceAll(message, "mismatched input '<EOF>'", "the expression ends too soon")
	return strings.Replace(message, "Syntax error", "syntax error", 1)
}

// byteOffset converts the parser's offsets, which count code points.
func byteOffset(source string, codePoints int32) int {
	for offset := range source {
		if codePoints <= 0 {
			return offset
		}
		codePoints--
	}
	return len(source)
}
