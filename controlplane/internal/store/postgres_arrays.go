package store

import (
	"fmt"
	"regexp"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgtype"
)

// PostgreSQL runs a statement for many rows at once when it is given an array for each parameter.

var valuesClause = regexp.MustCompile(`VALUES \(([^()]*)\)`)

// overArrays has each statement's form for arrays. A parameter has the same type in every run.
var overArrays sync.Map

func rewriteOnce(query string, rewrite func() string) string {
	rewritten, ok := overArrays.Load(query)
	if !ok {
		rewritten, _ = overArrays.LoadOrStore(query, rewrite())
	}
	return rewritten.(string)
}

// insertFromArrays is empty for a statement that has no VALUES.
func insertFromArrays(query string, first []any) string {
	return rewriteOnce(query, func() string {
		if !valuesClause.MatchString(query) {
			return ""
		}
		return valuesClause.ReplaceAllStringFunc(fromGiven(query), func(clause string) string {
			return "SELECT " + valuesClause.FindStringSubmatch(clause)[1] + " FROM " + unnest(first)
		})
	})
}

// selectFromArrays joins a query to its arguments. OFFSET 0 keeps the planner from
// turning the probes of an index into a scan.
func selectFromArrays(query string, first []any) string {
	return rewriteOnce(query, func() string {
		return "SELECT given.n, found.* FROM " + unnest(first) + ", LATERAL (" + fromGiven(query) + " OFFSET 0) found"
	})
}

func fromGiven(query string) string { return strings.ReplaceAll(query, "$", "given.p") }

// unnest gives the SQL that reads arrays of such arguments as the table given(p1, p2, ..., n).
func unnest(args []any) string {
	var parameters, names []string
	for i, arg := range args {
		kind := "bytea"
		switch arg.(type) {
		case int64:
			kind = "bigint"
		case string:
			kind = "text"
		case bool:
			kind = "boolean"
		}
		parameters = append(parameters, fmt.Sprintf("$%d::%s[]", i+1, kind))
		names = append(names, fmt.Sprintf("p%d", i+1))
	}
	return fmt.Sprintf("unnest(%s) WITH ORDINALITY given(%s, n)", strings.Join(parameters, ", "), strings.Join(names, ", "))
}

// arrays turns rows of arguments into an array for each parameter. The values
// stay in their interfaces, since pgx would put each in a new one.
func arrays(rows [][]any) []any {
	columns := make([]any, len(rows[0]))
	for i := range columns {
		column := make(pgtype.FlatArray[any], len(rows))
		for j, row := range rows {
			column[j] = row[i]
		}
		columns[i] = column
	}
	return columns
}
