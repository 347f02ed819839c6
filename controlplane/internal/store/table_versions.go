package store

import "regexp"

// tableVersions counts the statements that may have changed each table.
type tableVersions struct {
	each map[string]*uint64
	// all counts those that may have changed any, and rollbacks.
	all uint64
	// file changes when another connection commits.
	file int64
}

type tableVersion struct {
	own, all uint64
	file     int64
}

func newTableVersions() *tableVersions { return &tableVersions{each: map[string]*uint64{}} }

func (v *tableVersions) raiseAll() {
	if v != nil {
		v.all++
	}
}

func (v *tableVersions) of(table string) tableVersion {
	return tableVersion{*v.count(table), v.all, v.file}
}

func (v *tableVersions) count(table string) *uint64 {
	if v.each[table] == nil {
		v.each[table] = new(uint64)
	}
	return v.each[table]
}

var (
	changesNoTable  = regexp.MustCompile(`^(SELECT\s[^;]*|BEGIN|BEGIN IMMEDIATE|COMMIT|PRAGMA data_version)$`)
	changesOneTable = regexp.MustCompile(`^(?:INSERT INTO|UPDATE|DELETE FROM) ([a-z_]+)(?:\s[^;]*)?$`)
)

// raisedBy gives the count that a statement raises, or nil. One that it does not
// recognise may change anything. No table has a trigger or a foreign key.
func (v *tableVersions) raisedBy(query string) *uint64 {
	if v == nil || changesNoTable.MatchString(query) {
		return nil
	}
	if match := changesOneTable.FindStringSubmatch(query); match != nil {
		return v.count(match[1])
	}
	return &v.all
}
