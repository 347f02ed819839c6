package store

import (
	"fmt"
	"math/bits"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgtype"
)

// PostgreSQL runs a statement for many rows at once when it is given an array for each parameter.
// Most parameters are the same in every row, such as a period's start or a zero, and those are sent once.

const (
	// maxForms bounds how many forms of one statement each connection has to prepare.
	maxForms = 16
	// fewRows are so often alike by chance that they would use up the forms.
	fewRows = 8
)

var valuesClause = regexp.MustCompile(`VALUES \(([^()]*)\)`)

// parameterSet has a bit for each of a statement's first 64 parameters.
type parameterSet uint64

func (s parameterSet) has(index int) bool { return s>>index&1 != 0 }

func (s parameterSet) size() int { return bits.OnesCount64(uint64(s)) }

// form is a statement that takes single values for some parameters, and arrays for the rest.
type form struct {
	sql    string
	single parameterSet
}

type statementForms struct {
	// named are the parameters that it uses. Only an array tells the server the type of any other.
	named parameterSet
	// The first takes only arrays.
	forms []form
}

// forms has those made so far of each statement. A parameter has the same type in every run.
type forms struct {
	mu      sync.Mutex
	byQuery map[string]*statementForms
}

var knownForms = forms{byQuery: map[string]*statementForms{}}

// overArrays makes one statement of a SELECT, or an INSERT with VALUES, and its rows of arguments.
func overArrays(query string, rows [][]any) (sql string, args []any) {
	chosen := knownForms.choose(query, rows[0], alike(rows))
	args = slices.Clone(rows[0])
	for i := range args {
		if !chosen.single.has(i) {
			// The values stay in their interfaces, since pgx would put each in a new one.
			array := make(pgtype.FlatArray[any], len(rows))
			for j, row := range rows {
				array[j] = row[i]
			}
			args[i] = array
		}
	}
	return chosen.sql, args
}

// alike finds the numbers that are the same in all rows. The first parameter is left to give their count.
func alike(rows [][]any) (same parameterSet) {
	if len(rows) < fewRows {
		return 0
	}
	for i := 1; i < len(rows[0]); i++ {
		first, isNumber := rows[0][i].(int64)
		if isNumber && !slices.ContainsFunc(rows, func(row []any) bool { return row[i].(int64) != first }) {
			same |= 1 << i
		}
	}
	return same
}

// choose gives the form that sends the most of some parameters once, and makes it if there is room.
func (f *forms) choose(query string, args []any, same parameterSet) form {
	f.mu.Lock()
	defer f.mu.Unlock()
	known := f.byQuery[query]
	if known == nil {
		known = &statementForms{named: parametersOf(query), forms: []form{{sql: rewrite(query, args, 0)}}}
		f.byQuery[query] = known
	}
	same &= known.named
	best := known.forms[0]
	for _, each := range known.forms {
		if each.single&^same == 0 && each.single.size() > best.single.size() {
			best = each
		}
	}
	if best.single != same && len(known.forms) < maxForms {
		best = form{rewrite(query, args, same), same}
		known.forms = append(known.forms, best)
	}
	return best
}

func parametersOf(query string) (named parameterSet) {
	for _, name := range parameter.FindAllString(query, -1) {
		named |= 1 << indexOf(name)
	}
	return named
}

// indexOf gives 0 for $1.
func indexOf(name string) uint {
	number, _ := strconv.Atoi(name[1:])
	return uint(number - 1)
}

// rewrite reads the arrays as the table given(p1, p2, ..., n). A SELECT gives n as its first column.
func rewrite(query string, args []any, single parameterSet) string {
	var arrays, columns []string
	values := make([]string, len(args))
	for i, arg := range args {
		if values[i] = fmt.Sprintf("$%d::%s", i+1, postgresType(arg)); !single.has(i) {
			column := fmt.Sprint("p", i+1)
			arrays, columns, values[i] = append(arrays, values[i]+"[]"), append(columns, column), "given."+column
		}
	}
	given := fmt.Sprintf("unnest(%s) WITH ORDINALITY given(%s, n)", strings.Join(arrays, ", "), strings.Join(columns, ", "))
	query = parameter.ReplaceAllStringFunc(query, func(name string) string {
		if i := indexOf(name); i < uint(len(values)) {
			return values[i]
		}
		return name // The server refuses it.
	})
	if at := valuesClause.FindStringSubmatchIndex(query); at != nil {
		return query[:at[0]] + "SELECT " + query[at[2]:at[3]] + " FROM " + given + query[at[1]:]
	}
	// OFFSET 0 keeps the planner from turning the probes of an index into a scan.
	return "SELECT given.n, found.* FROM " + given + ", LATERAL (" + query + " OFFSET 0) found"
}

func postgresType(arg any) string {
	switch arg.(type) {
	case int64:
		return "bigint"
	case string:
		return "text"
	case bool:
		return "boolean"
	}
	return "bytea"
}
