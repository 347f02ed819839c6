package policydiff

import (
	"cmp"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// tableParts makes a part of each row, so that one is added or removed as a route is.
func tableParts(table *edgev1.Table) []part {
	name := "table " + table.Name
	parts := []part{{
		name:     name,
		settings: otherFields("", table, "Name", "Columns", "Rows"),
		orders:   []order{{"columns", table.Columns}, {"rows", each(table.Rows, rowKey)}},
	}}
	for _, row := range table.Rows {
		p := part{name: name + ", row " + rowKey(row), settings: otherFields("", row, "Key", "Prefix", "Cells")}
		for i, cell := range row.Cells[:min(len(row.Cells), len(table.Columns))] {
			// A table of single values has no name for its column.
			p.settings = append(p.settings, setting{name: cmp.Or(table.Columns[i], "value"), value: filledText(cell), rank: rankCosts})
		}
		parts = append(parts, p)
	}
	return parts
}

func rowKey(row *edgev1.TableRow) string {
	if row.Prefix && row.Key == "" {
		return "default"
	}
	return filledText(row.Key + either(row.Prefix, "*", ""))
}
