package pricing

import (
	"errors"
	"slices"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/eval"
	"github.com/allotproxy/allot/shared/internal/jsonscan"
)

// setting is a route's FieldSetting, loaded.
type setting struct {
	// encoded is the source, by which two routes' settings are compared.
	encoded string
	field   jsonscan.Field
	value   []byte
	// when and withhold may be nil.
	when, withhold *eval.Program
	// growth is the most by which the setting can lengthen a body.
	growth int
}

func (r *rule) loadSetting(source *edgev1.FieldSetting) (err error) {
	if source == nil {
		return nil
	}
	r.setting = &setting{encoded: encode(source), value: []byte(source.Value), growth: len(source.Value)}
	input := &edgev1.Input{Place: edgev1.Place_PLACE_BODY}
	for _, key := range source.Keys {
		if key == "" || strings.ContainsFunc(key, func(c rune) bool { return c < ' ' || c == '"' || c == '\\' }) {
			return errors.New("the field to set has a key that needs escaping")
		}
		input.Steps = append(input.Steps, &edgev1.Step{Key: key})
		r.setting.growth += len(`{"":},`) + len(key)
	}
	var check jsonscan.Scanner
	check.Start(jsonscan.NewPlan("", false))
	if check.Write(r.setting.value); !check.End() || len(source.Keys) == 0 {
		return errors.New("the field to set is incomplete")
	}
	// As an input, the field is refused when it is given twice, in another spelling or in the query.
	bound, err := r.Bind(input, false)
	if err != nil {
		return err
	}
	r.setting.field = r.slots[bound.Index].field
	if r.setting.when, err = r.earlyProgram(source.When, eval.Boolean); err != nil {
		return err
	}
	if slices.ContainsFunc(r.bound, func(i int) bool { return r.slots[i].ofCaller() }) {
		return errors.New("the caller may not be known yet when a field is set")
	}
	if source.Withhold != nil {
		r.responseDocument()
		r.element, r.readsResponse = r.event, true
		r.setting.withhold, err = r.lateProgram(source.Withhold, eval.Boolean)
		r.element = nil
	}
	return err
}

// Growth is the most by which EditedBody can be longer than the body that was sent, if that
// is not compressed. It is zero on a route that sets no field.
func (c *Call) Growth() int {
	if c.rule.setting == nil {
		return 0
	}
	return c.rule.setting.growth
}

// EditedBody gives what goes upstream in place of the body that ReadBody had, or nil if that is the body
// itself. It is never compressed. It can be asked for once.
func (c *Call) EditedBody() []byte {
	edited := c.edited
	c.edited = nil
	return edited
}

// setField follows the scan of a plain JSON body.
func (c *Call) setField(body []byte) *Fault {
	setting := c.rule.setting
	if setting.when != nil {
		switch holds, ok := c.machine.Holds(setting.when); {
		case !ok:
			return invalidField(c.machine.Problem())
		case !holds:
			return nil
		}
	}
	edit, changes, err := c.scanner.Set(body, setting.field, setting.value)
	if err != nil {
		return invalidField(err.Error())
	}
	if changes {
		// The spare room is for padding the body to a length that has been promised.
		edited := make([]byte, 0, len(body)+setting.growth)
		c.edited = append(append(append(edited, body[:edit.Start]...), edit.Text...), body[edit.End:]...)
		c.withholds = setting.withhold != nil
	}
	return nil
}
