package celexpr

import (
	"cmp"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// A misspelt plan never equals caller.plan, so a rule that is meant for that plan would silently bind nobody.

// planValues gives all that a value can be if it is the caller's plan, and otherwise nil.
func (c *compiler) planValues(value *edgev1.Node) []string {
	switch {
	case value.Op == edgev1.Op_OP_READ_TEXT && value.Input.Place == edgev1.Place_PLACE_CALLER_PLAN:
		return c.Plans
	case value.Op == edgev1.Op_OP_DEFAULT && value.Operands[1].Op == edgev1.Op_OP_TEXT:
		if plans := c.planValues(value.Operands[0]); plans != nil {
			return append(slices.Clip(plans), value.Operands[1].Literal)
		}
	}
	return nil
}

func (c *compiler) checkPlan(value *edgev1.Node, name string, at ast.Expr, where string) {
	if plans := c.planValues(value); plans != nil && !slices.Contains(plans, name) {
		c.fail(at, "%sthere is no plan %q%s", where, name, cmp.Or(spell.Suggest(name, plans), ": the plans are "+strings.Join(c.Plans, ", ")))
	}
}

func (c *compiler) checkPlanLiteral(value, other *edgev1.Node, at ast.Expr) {
	if other.Op == edgev1.Op_OP_TEXT {
		c.checkPlan(value, other.Literal, at, "")
	}
}

func (c *compiler) checkPlanList(value, list *edgev1.Node, at ast.Expr) {
	if list.Op == edgev1.Op_OP_TEXT {
		for name := range strings.SplitSeq(list.Literal, ",") {
			c.checkPlan(value, strings.TrimSpace(name), at, "")
		}
	}
}

func (c *compiler) checkPlanTable(value *edgev1.Node, table ast.Expr) {
	for _, row := range c.tables[table.AsIdent()].rows {
		if !row.Prefix {
			c.checkPlan(value, row.Key, table, "in "+table.AsIdent()+": ")
		}
	}
}
