package policydiff

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// otherFields gives a setting, under its name in the proto file, to each field of a message
// that the caller has not put in words. So a field that is added later is audited from the start.
func otherFields[M any](prefix string, message *M, described ...string) (settings []setting) {
	if message == nil {
		return nil
	}
	for field, value := range reflect.ValueOf(message).Elem().Fields() {
		if !field.IsExported() || slices.Contains(described, field.Name) {
			continue
		}
		_, name, _ := strings.Cut(field.Tag.Get("protobuf"), "name=")
		name, _, _ = strings.Cut(name, ",")
		s := setting{name: prefix + name, usual: value.IsZero(), rank: rankOther}
		s.value, s.opaque = fieldText(value)
		settings = append(settings, s)
	}
	return settings
}

func fieldText(value reflect.Value) (text string, opaque bool) {
	switch v := value.Interface().(type) {
	case string:
		return userText(v), false
	case []string:
		return strings.Join(each(v, userText), ", "), false
	}
	switch kind := value.Kind(); {
	case kind != reflect.Pointer && kind != reflect.Slice && kind != reflect.Map:
		return fmt.Sprint(value), false
	case value.IsZero() || kind != reflect.Pointer && value.Len() == 0:
		return "", true
	}
	encoded, _ := json.Marshal(value.Interface()) // A message holds nothing that JSON cannot.
	return string(encoded), true
}
