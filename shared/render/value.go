package render

import (
	"slices"
	"strconv"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	millisecondUS = 1_000
	secondUS      = 1_000_000
	// lastUS is the last second of the year 9999, the last that the date formats can spell.
	lastUS = 253_402_300_799 * secondUS
)

// value is a fact that is ready to be written. The zero value is no value.
type value struct {
	form   form
	number int64
	text   string
}

type form uint8

const (
	formNone form = iota
	formUnlimited
	formInteger
	formAmount
	// The forms from here on are strings in JSON.
	formText
	formGrouped
	formDate // number is the time and text its layout
	formKeyID
	formIETFPolicy // number is the limit
	formIETFState
)

func text(content string) value {
	if content == "" {
		return value{}
	}
	return value{form: formText, text: content}
}

func integer(number int64) value { return value{form: formInteger, number: number} }

func quantity(figure amount.Amount, notation edgev1.Notation) value {
	switch notation {
	case edgev1.Notation_NOTATION_FLOOR:
		return integer(figure.Floor())
	case edgev1.Notation_NOTATION_CEIL:
		return integer(figure.Ceil())
	case edgev1.Notation_NOTATION_GROUPED:
		return value{form: formGrouped, number: int64(figure)}
	default:
		return value{form: formAmount, number: int64(figure)}
	}
}

// moment rounds a time down to what its notation can show.
func (s *scene) moment(atUS int64, notation edgev1.Notation) value {
	switch notation {
	case edgev1.Notation_NOTATION_UNIX:
		return integer(atUS / secondUS)
	case edgev1.Notation_NOTATION_UNIX_MS:
		return integer(atUS / millisecondUS)
	case edgev1.Notation_NOTATION_SECONDS:
		return integer(ceilSeconds(atUS - s.facts.NowUS))
	case edgev1.Notation_NOTATION_ISO_MS:
		return value{formDate, atUS, "2006-01-02T15:04:05.000Z"}
	case edgev1.Notation_NOTATION_HTTP_DATE:
		return value{formDate, atUS, "Mon, 02 Jan 2006 15:04:05 GMT"}
	default:
		return value{formDate, atUS, time.RFC3339}
	}
}

// deadline rounds a time up, so that a client that waits for it is never early.
func (s *scene) deadline(atUS int64, notation edgev1.Notation) value {
	atUS = min(atUS, lastUS)
	switch notation {
	case edgev1.Notation_NOTATION_SECONDS:
	case edgev1.Notation_NOTATION_UNIX_MS, edgev1.Notation_NOTATION_ISO_MS:
		atUS += millisecondUS - 1
	default:
		atUS += secondUS - 1
	}
	return s.moment(atUS, notation)
}

func ceilSeconds(durationUS int64) int64 {
	if durationUS <= 0 {
		return 0
	}
	return (durationUS-1)/secondUS + 1
}

func (s *scene) appendValue(dst []byte, v value) []byte {
	switch v.form {
	case formNone:
		s.gap = true
	case formUnlimited:
		s.gap = true
		return append(dst, "unlimited"...)
	case formInteger:
		return strconv.AppendInt(dst, v.number, 10)
	case formAmount:
		return amount.Amount(v.number).Append(dst)
	case formText:
		return append(dst, v.text...)
	case formGrouped:
		return appendGrouped(dst, amount.Amount(v.number))
	case formDate:
		return time.UnixMicro(v.number).UTC().AppendFormat(dst, v.text)
	case formKeyID:
		return appendKeyID(dst, s.facts.KeyID)
	case formIETFPolicy, formIETFState:
		return s.appendIETF(dst, v.form, int(v.number))
	}
	return dst
}

func appendGrouped(dst []byte, figure amount.Amount) []byte {
	if figure < 0 {
		dst, figure = append(dst, '-'), -figure
	}
	start := len(dst)
	dst = figure.Append(dst)
	whole := slices.Index(dst[start:], '.')
	if whole < 0 {
		whole = len(dst) - start
	}
	for at := whole - 3; at > 0; at -= 3 {
		dst = slices.Insert(dst, start+at, ',')
	}
	return dst
}
