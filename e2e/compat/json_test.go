package compat

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"
)

// wantKept requires today's JSON to have every value that the release's has. It may have more fields.
// Values at the paths in `random` need only have the same type, and not be empty. A list there may have another length.
func wantKept(t *testing.T, what string, released, today gjson.Result, random ...string) {
	t.Helper()
	if lost := lostValues("", released, today, random); len(lost) > 0 {
		t.Errorf("%s:\n%s", what, strings.Join(lost, "\n"))
	}
}

func lostValues(path string, released, today gjson.Result, random []string) (lost []string) {
	switch {
	case released.IsObject() && today.IsObject():
		fields := today.Map()
		for name, value := range released.ForEach {
			lost = append(lost, lostValues(path+"."+name.Str, value, fields[name.Str], random)...)
		}
		return lost
	case released.IsArray() && today.IsArray():
		before, now := released.Array(), today.Array()
		if len(before) != len(now) && !slices.Contains(random, path) {
			lost = append(lost, fmt.Sprintf("%s had %d items, and now has %d", path, len(before), len(now)))
		}
		for i := range min(len(before), len(now)) {
			lost = append(lost, lostValues(fmt.Sprintf("%s.%d", path, i), before[i], now[i], random)...)
		}
		return lost
	case !today.Exists():
		return []string{path + " is missing"}
	case released.Type == today.Type && (released.String() == today.String() || slices.Contains(random, path) && today.String() != ""):
		return nil
	}
	return []string{fmt.Sprintf("%s was %s, and is now %s", path, compact(released), compact(today))}
}

// compact drops the spaces that protojson varies from one build to the next.
func compact(value gjson.Result) string { return value.Get("@ugly").Raw }

func TestOnlyAddedFieldsAreExcused(t *testing.T) {
	released := gjson.Parse(`{"id": "a", "lines": [{"used": "1", "end": null}]}`)
	for today, lost := range map[string]int{
		`{"id": "b", "lines": [{"used": "1", "end": null, "new": 1}], "new": 1}`: 0,
		`{"id": "", "lines": [{"used": "1", "end": null}]}`:                      1,
		`{"id": "a", "lines": [{"used": "2", "end": null}]}`:                     1,
		`{"id": "a", "lines": [{"used": 1, "end": null}]}`:                       1,
		`{"id": "a", "lines": [{"used": "1"}]}`:                                  1,
		`{"id": "a", "lines": [{"used": "1", "end": null}, {}]}`:                 1,
		`{}`: 2,
	} {
		want(t, "the number of values lost in "+today, len(lostValues("", released, gjson.Parse(today), []string{".id"})), lost)
	}
}
