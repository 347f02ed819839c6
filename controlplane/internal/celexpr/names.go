package celexpr

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Names are a policy's tables and variables. The zero value has none.
type Names struct {
	// HasClaims is true if the policy says where a verified JWT's claims are.
	HasClaims bool
	// Plans are what caller.plan can be. Without any, it may be compared with anything.
	Plans []string

	tables    map[string]*table
	variables map[string]*variable
	order     []string
}

// ColumnType is what the cells of a table's column are.
type ColumnType = kind

// The types of column.
const (
	Numbers  = number
	Strings  = text
	Booleans = boolean
)

type table struct {
	columns []string
	types   []ColumnType
	rows    []*edgev1.TableRow
}

type variable struct {
	source string
	tree   *ast.AST
	kind   kind
}

// element is the name that a sum gives to each element of its list.
type element struct {
	name string
	// late is true if the list is in the response.
	late bool
}

var (
	identifier = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_]{0,63}$`)
	// celWords cannot be names in CEL.
	celWords = strings.Fields("true false null in as break const continue else for function if import let loop package namespace return var void while")
)

// IsReserved reports whether a word has a meaning of its own in an expression.
func IsReserved(name string) bool {
	return places[name] != 0 || slices.Contains(groups, name) || slices.Contains(celWords, name)
}

func (n *Names) add(name string) error {
	switch {
	case !identifier.MatchString(name):
		return errors.New("a name is a letter and then letters, digits or _, 64 at most")
	case IsReserved(name) || name == "event":
		return errors.New(name + " has another meaning in an expression")
	case slices.Contains(n.order, name):
		return errors.New(name + " names both a table and a variable")
	}
	if n.order = append(n.order, name); n.tables == nil {
		n.tables, n.variables = map[string]*table{}, map[string]*variable{}
	}
	return nil
}

// AddTable names a table, whose columns and rows are as in edgev1.Table.
func (n *Names) AddTable(name string, columns []string, types []ColumnType, rows ...*edgev1.TableRow) error {
	if err := n.add(name); err != nil {
		return err
	}
	n.tables[name] = &table{columns, types, rows}
	return nil
}

// AddVariable names an expression, which can use the names that were added before it. A fault in the source is an *Error.
func (n *Names) AddVariable(name, source string) error {
	tree, fault := parse(source)
	if fault != nil {
		tree, _ = parse("body") // It stands in, so that the name is still declared.
	}
	c := compiler{Names: n, source: source, positions: tree.SourceInfo(), use: anyUse, pathParams: AnyParams}
	kind := c.kindOf(tree.Expr())
	if kind == anyField || kind == textField {
		c.lower(tree.Expr(), text)
	} else {
		c.lower(tree.Expr(), kind)
	}
	if err := n.add(name); err != nil {
		return err
	}
	if fault == nil {
		fault = c.fault
	}
	if n.variables[name] = (&variable{source, tree, kind}); fault != nil {
		n.variables[name] = &variable{kind: anyField}
		return fault
	}
	return nil
}

// elementIndex finds the innermost sum that gives its element a name, or gives -1.
func (c *compiler) elementIndex(name string) int {
	for i := len(c.elements) - 1; i >= c.hidden; i-- {
		if c.elements[i].name == name {
			return i
		}
	}
	return -1
}

func (c *compiler) tableOf(name string) *table {
	if c.elementIndex(name) >= 0 {
		return nil
	}
	return c.tables[name]
}

func (c *compiler) isNamedValue(name string) bool {
	return c.elementIndex(name) < 0 && (c.tables[name] != nil || c.variables[name] != nil)
}

func (c *compiler) namedKind(ref reference) (_ kind, named bool) {
	switch {
	case !c.isNamedValue(ref.name):
		return anyField, c.elementIndex(ref.name) >= 0
	case c.variables[ref.name] != nil:
		return c.variables[ref.name].kind, true
	}
	t := c.tables[ref.name]
	if i := slices.Index(t.columns, columnOf(ref)); i >= 0 {
		return t.types[i], true
	}
	return anyField, true
}

func columnOf(ref reference) string {
	if len(ref.steps) < 2 || isIndex(ref.steps[1]) {
		return ""
	}
	return ref.steps[1].AsSelect().FieldName()
}

// reference lowers a chain that starts with a name.
func (c *compiler) reference(e ast.Expr, want kind) *edgev1.Node {
	ref := takeApart(e)
	switch got := c.inputKind(e); {
	case !c.isNamedValue(ref.name):
		return c.read(e, want)
	case !got.servesAs(want) && c.tables[ref.name] != nil:
		return c.fail(ref.start, "this is %s, as in the table's first row, and %s is needed", got, want)
	case !got.servesAs(want):
		return c.fail(ref.start, "this is %s, and %s is needed", got, want)
	case c.variables[ref.name] != nil:
		return c.inline(ref, want)
	}
	return c.lookUp(ref)
}

// inline writes a variable out.
func (c *compiler) inline(ref reference, want kind) *edgev1.Node {
	v := c.variables[ref.name]
	if len(ref.steps) > 0 {
		return c.fail(ref.steps[0], "%s is a variable and has no fields", ref.name)
	}
	if v.tree == nil {
		return c.fail(ref.start, "the variable %s has a fault", ref.name)
	}
	inner := *c
	inner.source, inner.positions, inner.hidden, inner.fault = v.source, v.tree.SourceInfo(), len(c.elements), nil
	lowered := inner.lower(v.tree.Expr(), want)
	if c.info, c.nodes = inner.info, inner.nodes; inner.fault != nil {
		return c.fail(ref.start, "in %s: %s", ref.name, inner.fault.Message)
	}
	return lowered
}

var lookUpOps = map[kind]edgev1.Op{
	number: edgev1.Op_OP_LOOK_UP_NUMBER, text: edgev1.Op_OP_LOOK_UP_TEXT, boolean: edgev1.Op_OP_LOOK_UP_BOOLEAN,
}

// lookUp lowers TABLE[KEY] or TABLE[KEY].COLUMN.
func (c *compiler) lookUp(ref reference) *edgev1.Node {
	t, column := c.tables[ref.name], columnOf(ref)
	index := slices.Index(t.columns, column)
	switch {
	case len(t.columns) == 0:
		return c.fail(ref.start, "%s is a list of names, so it can stand only after `in`", ref.name)
	case t.columns[0] == "" && (len(ref.steps) != 1 || !isIndex(ref.steps[0])):
		return c.fail(ref.start, "look a value up as in %s[body.model]", ref.name)
	case t.columns[0] != "" && (len(ref.steps) != 2 || !isIndex(ref.steps[0]) || column == ""):
		return c.fail(ref.start, "look a value up as in %s[body.model].%s", ref.name, t.columns[0])
	case index < 0:
		return c.fail(ref.steps[1], "%s has no column %q%s", ref.name, column, cmp.Or(spell.Suggest(column, t.columns), ": it has "+strings.Join(t.columns, ", ")))
	}
	c.info.NeedsFormat2 = true
	key := c.lower(ref.steps[0].AsCall().Args()[1], text)
	return &edgev1.Node{Op: lookUpOps[t.types[index]], Table: ref.name, Literal: column, Operands: []*edgev1.Node{key}}
}
