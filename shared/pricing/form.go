package pricing

import (
	"slices"
	"strings"

	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/form"
	"github.com/allotproxy/allot/shared/internal/query"
)

// readForm gives the body's inputs their values from a form. Only a field at the top can be in one.
func (c *Call) readForm(fields []form.Field) {
	for _, index := range c.rule.body.slots {
		s, value := &c.rule.slots[index], &c.machine.Values[index]
		c.readFormField(value, fields, s.key)
		summed := slices.ContainsFunc(c.rule.sums, func(sum *sum) bool { return sum.list == index })
		if s.key == "" || value.Kind != field.Missing && (s.nested || summed) {
			value.SetUnreadable("cannot be read from a form: send JSON")
		}
	}
}

func (c *Call) readFormField(value *field.Value, fields []form.Field, key string) {
	value.Reset(field.Missing)
	for i := range fields {
		switch f := &fields[i]; {
		case f.Name != key:
			// Spring, for one, takes options.size for a part of options.
			start, _, _ := strings.Cut(f.Name, ".")
			if (query.Alike([]byte(f.Name), key) || query.Alike([]byte(start), key)) && !slices.Contains(c.rule.bodyKeys, f.Name) {
				value.SetUnreadable("is given in another spelling")
				return
			}
		case f.Problem != "":
			value.SetUnreadable(f.Problem)
			return
		case value.IsPresent():
			value.SetUnreadable("is given more than once")
			return
		case f.File:
			value.Reset(field.Object) // It is there, and is no string or number.
		default:
			value.SetString(f.Value())
			value.Untyped = true
		}
	}
}
