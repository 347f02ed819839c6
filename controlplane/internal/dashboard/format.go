package dashboard

import (
	"fmt"
	"html/template"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

const day = 24 * time.Hour

var formats = template.FuncMap{
	"grouped": grouped,
	"count":   func(n int64) string { return grouped(strconv.FormatInt(n, 10)) },
	"keyID":   render.KeyID,
	"date":    func(us int64) string { return utc(us).Format("2 Jan 2006") },
	"moment":  func(us int64) string { return momentText(utc(us)) },
	"instant": func(us int64) string { return utc(us).Format(time.RFC3339Nano) },
	"maximum": maximum,
	"price":   priceText,
	"period":  periodText,
	"gauge":   newGauge,
	"batches": newBatchTable,
	"capital": func(text string) string { return strings.ToUpper(text[:1]) + text[1:] },
}

func utc(us int64) time.Time { return time.UnixMicro(us).UTC() }

// grouped puts commas between the thousands of a decimal, and leaves a word alone.
func grouped(decimal string) string {
	whole, _, _ := strings.Cut(decimal, ".")
	digits := strings.TrimPrefix(whole, "-")
	if strings.Trim(digits, "0123456789") != "" {
		return decimal
	}
	for at := len(whole) - 3; at > len(whole)-len(digits); at -= 3 {
		decimal = decimal[:at] + "," + decimal[at:]
	}
	return decimal
}

func exact(a amount.Amount) string { return grouped(a.String()) }

func maximum(a amount.Amount) string {
	if a == terms.Unlimited {
		return "unlimited"
	}
	return exact(a)
}

// figures writes usage exactly, or if true in whole units. As in the API's
// headers, what is used then rounds up and what is left rounds down.
type figures bool

const (
	exactFigures figures = false
	wholeFigures figures = true
)

func (whole figures) used(a amount.Amount) string {
	if whole {
		return grouped(strconv.FormatInt(a.Ceil(), 10))
	}
	return exact(a)
}

func (whole figures) left(a amount.Amount) string {
	if whole {
		return grouped(strconv.FormatInt(a.Floor(), 10))
	}
	return exact(a)
}

// compact is for an axis, whose figures are round.
func compact(units int64) string {
	for i, size := range []int64{1e12, 1e9, 1e6, 1e3} {
		if units >= size {
			return amount.Amount(amount.MulDivFloor(units, int64(amount.One), size)).String() + "TBMk"[i:i+1]
		}
	}
	return strconv.FormatInt(units, 10)
}

func priceText(price, per, currency string) string {
	if _, fraction, ok := strings.Cut(price, "."); ok && len(fraction) == 1 {
		price += "0"
	}
	if per == "1" {
		return fmt.Sprintf("%s %s each", grouped(price), currency)
	}
	return fmt.Sprintf("%s %s per %s", grouped(price), currency, grouped(per))
}

func momentText(at time.Time) string { return at.UTC().Format("2 Jan 2006, 15:04 UTC") }

func periodText(start, end time.Time) string {
	// The end's year implies the start's, unless they are months apart.
	firstDay := "2 Jan"
	if start.Year() != end.Add(-time.Microsecond).Year() && end.Sub(start) > 45*day {
		firstDay = "2 Jan 2006"
	}
	switch last := end.Add(-time.Microsecond); {
	case start.Equal(start.Truncate(day)) && end.Sub(start) == day:
		return start.Format("2 Jan 2006")
	case start.Equal(start.Truncate(day)) && end.Equal(end.Truncate(day)):
		return start.Format(firstDay) + " – " + last.Format("2 Jan 2006")
	case start.Truncate(day).Equal(last.Truncate(day)):
		return start.Format("2 Jan 2006, 15:04") + " – " + end.Format("15:04")
	}
	return start.Format(firstDay+", 15:04") + " – " + end.Format("2 Jan 2006, 15:04")
}

var timeUnits = []struct {
	size time.Duration
	name string
}{{day, "day"}, {time.Hour, "hour"}, {time.Minute, "minute"}, {time.Second, "second"}}

// roughly gives a length of time in the largest unit of which it has two.
func roughly(length time.Duration) string {
	for _, unit := range timeUnits {
		if length >= 2*unit.size {
			return fmt.Sprintf("%d %ss", length/unit.size, unit.name)
		}
	}
	return "a moment"
}

// spanText gives "minute" or "30 days", to follow "per".
func spanText(us int64) string {
	span := time.Duration(us) * time.Microsecond
	for _, unit := range timeUnits {
		if span == unit.size {
			return unit.name
		} else if span%unit.size == 0 {
			return fmt.Sprintf("%d %ss", span/unit.size, unit.name)
		}
	}
	return span.String()
}

// with gives the visited page's address with some parameters, in pairs, replaced.
func (v *visit) with(path string, pairs ...string) string {
	query := url.Values{}
	for _, name := range []string{"id", "link", "limit", "range", "keys", "q", "plan"} {
		if value := v.query(name); value != "" {
			query.Set(name, value)
		}
	}
	for i := 0; i < len(pairs); i += 2 {
		query.Set(pairs[i], pairs[i+1])
	}
	return path + "?" + query.Encode()
}
