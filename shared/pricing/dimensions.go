package pricing

import (
	"errors"

	"github.com/allotproxy/allot/internal/dimension"
	"github.com/allotproxy/allot/shared/internal/eval"
)

func (r *rule) loadDimensions() error {
	if len(r.route.Dimensions) > dimension.MaxPerRoute {
		return errors.New("it has too many dimensions")
	}
	for _, source := range r.route.Dimensions {
		if source.GetValue() == nil || !dimension.IsName(source.Name) {
			return errors.New("a dimension is incomplete")
		}
		program, err := r.earlyProgram(source.Value, eval.Text)
		if err != nil {
			return err
		}
		r.dimensions = append(r.dimensions, program)
	}
	return nil
}

// Dimension gives the value of one of the route's dimensions, after Quote. It is empty if the request lacks it,
// and "other" if it cannot be read or is unfit for a report. It lasts until the next call.
func (c *Call) Dimension(index int) []byte {
	value, ok := c.machine.Text(c.rule.dimensions[index])
	switch {
	case c.machine.LackedInput():
		return nil
	case !ok || !dimension.IsValue(value.Text):
		return other
	}
	return value.Text
}

var other = []byte(dimension.Other)
