package transfer

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tidwall/gjson"
)

// keyPrefix turns a field of an entry of "keys" into a heading.
const keyPrefix = "key_"

// readJSON takes objects one after another. They may also be indented or stand in one array,
// as jq leaves them.
func (r *reader) readJSON(text string) {
	r.pointIsDecimal = true
	for row := 1; ; {
		rest := strings.TrimLeftFunc(text, func(c rune) bool { return isPadding(c) || strings.ContainsRune("[],", c) })
		row += strings.Count(text[:len(text)-len(rest)], "\n")
		if rest == "" {
			return
		}
		var object json.RawMessage
		err := json.NewDecoder(strings.NewReader(rest)).Decode(&object)
		length := len(object)
		if err != nil {
			r.fault(row, syntaxMessage(err))
			if length = strings.Index(rest, "\n{"); length < 0 {
				return
			}
		} else if err := r.readAccount(row, gjson.Parse(rest[:length])); err != nil {
			r.fault(row, err.Error())
		}
		row += strings.Count(rest[:length], "\n")
		text = rest[length:]
	}
}

func syntaxMessage(err error) string {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return "the JSON is cut short"
	}
	return "not JSON: " + err.Error()
}

// readAccount flattens an object into the rows that a CSV file would have: one for the account
// and one for each entry of "keys". Unlike a decoded map, that keeps a field that is given twice.
func (r *reader) readAccount(row int, object gjson.Result) error {
	if !object.IsObject() {
		return errors.New("each line must be a JSON object")
	}
	flat := flattener{reader: r}
	values, err := flat.members(nil, "", object)
	if err != nil {
		return err
	}
	if account := r.add(row, values); account != nil {
		for _, key := range flat.keys {
			r.addValues(account, row, key)
		}
	}
	return nil
}

type flattener struct {
	*reader
	keys [][]value
}

// members appends an object's values. `prefix` is the path to it, as a heading would spell it.
func (f *flattener) members(values []value, prefix string, object gjson.Result) (_ []value, err error) {
	object.ForEach(func(name, member gjson.Result) bool {
		values, err = f.member(values, prefix, name.Str, member)
		return err == nil
	})
	return values, err
}

func (f *flattener) member(values []value, prefix, name string, member gjson.Result) ([]value, error) {
	heading := prefix + name
	if prefix == keyPrefix && name == "key" {
		heading = string(fieldKey)
	}
	switch {
	case member.Type == gjson.Null:
		return values, nil
	case member.IsArray() && fold(heading) == "keys":
		return values, f.readKeys(member)
	case member.IsObject() && name == "labels" && (prefix == "" || prefix == keyPrefix):
		return f.members(values, "label.", member)
	case member.IsObject() && heading == string(fieldMetadata) && !f.ignores(heading):
		return f.members(values, heading+".", member)
	case member.IsObject() && limitFields[fold(heading)] != ignored:
		return f.members(values, heading+".", member)
	}
	found, err := f.column(heading)
	text := member.Raw
	if member.Type == gjson.String {
		text = member.Str
	}
	switch {
	case err != nil || found.field == ignored || text == "":
		return values, err
	case member.IsArray() && found.field == fieldRoutes:
		return appendRoutes(values, member.Array())
	case member.Type == gjson.JSON:
		return nil, fmt.Errorf("%s must be a single value", quote(heading))
	}
	return append(values, value{column: found, text: text, jsonNumber: member.Type == gjson.Number}), nil
}

// appendRoutes adds a list of routes as the one cell that a CSV file would have.
func appendRoutes(values []value, routes []gjson.Result) ([]value, error) {
	if len(routes) == 0 {
		return values, nil
	}
	names := make([]string, len(routes))
	for i, route := range routes {
		if names[i] = route.Str; route.Str == "" {
			return nil, errors.New(`each entry of "routes" must be a route's name`)
		}
	}
	return append(values, value{column: column{field: fieldRoutes}, text: strings.Join(names, routeSeparator)}), nil
}

func (f *flattener) readKeys(keys gjson.Result) error {
	for _, key := range keys.Array() {
		if !key.IsObject() {
			return errors.New(`each entry of "keys" must be a JSON object`)
		}
		values, err := f.members(nil, keyPrefix, key)
		if err != nil {
			return err
		}
		f.keys = append(f.keys, values)
	}
	return nil
}
