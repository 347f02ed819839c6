package dashboard

import (
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// dimensionView is the top values of one dimension.
type dimensionView struct {
	Name   string
	Values []ranked
}

// dimensionViews ranks the values of each dimension that the rows have.
func dimensionViews(rows []ledger.HistoryRow, total amount.Amount, f figures) (views []dimensionView) {
	used := map[string]bool{}
	for _, row := range rows {
		for name := range row.Dimensions.All() {
			used[name] = true
		}
	}
	for _, name := range slices.Sorted(maps.Keys(used)) {
		valueOf := func(row ledger.HistoryRow) string { return row.Dimensions.Value(name) }
		views = append(views, dimensionView{name, rank(sumBy(rows, valueOf), total, f, func(row ledger.HistoryRow) (string, string) {
			if value := valueOf(row); value != "" {
				return value, ""
			}
			// As a note, it cannot be mistaken for a value that a caller sent.
			return "", "no " + name
		})})
	}
	return views
}

// forCustomers keeps keys' labels from customers. It also drops a dimension
// that has left the policy, since nothing says any more what that one read.
func forCustomers(views []dimensionView, policy *ledger.Policy) []dimensionView {
	programs := policy.DimensionsByName()
	return slices.DeleteFunc(views, func(view dimensionView) bool {
		sources := programs[view.Name]
		return len(sources) == 0 || slices.ContainsFunc(sources, func(p *edgev1.Program) bool { return readsLabel(p.GetRoot()) })
	})
}

func readsLabel(node *edgev1.Node) bool {
	return node.GetInput().GetPlace() == edgev1.Place_PLACE_CALLER_LABEL || slices.ContainsFunc(node.GetOperands(), readsLabel)
}
