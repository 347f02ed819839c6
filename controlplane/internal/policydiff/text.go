package policydiff

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/calendar"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// userText quotes what could be read as the description's own punctuation, or cannot be printed.
func userText(text string) string {
	if strings.Contains(text, ";") || strings.Contains(text, "->") || text == "unset" ||
		strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// filledText is userText where an empty string is a value, and not the lack of one.
func filledText(text string) string { return either(text == "", `""`, userText(text)) }

func amountText(millionths int64) string { return amount.Amount(millionths).String() }

func maximumText(millionths int64) string {
	if amount.Amount(millionths) == terms.Unlimited {
		return "unlimited"
	}
	return amountText(millionths)
}

func priceText(o *edgev1.Overage) string {
	var tiers string
	for _, tier := range o.Tiers {
		tiers += fmt.Sprintf("%s up to %s, then ", amountText(tier.Price), amountText(tier.UpTo))
	}
	return fmt.Sprintf("%s%s %s per %s", tiers, amountText(o.Price), o.Currency, amountText(o.Per))
}

func periodText(l *edgev1.Limit) string {
	switch {
	case l.Cycle == edgev1.Cycle_CYCLE_ANCHORED_SPAN:
		return lengthText(l.SpanUs) + " from the anchor"
	case l.Cycle == edgev1.Cycle_CYCLE_ANCHORED_MONTH:
		return calendar.Unit(l) + " from the anchor"
	case l.Cycle == edgev1.Cycle_CYCLE_MONTH:
		return calendar.Unit(l)
	case l.Cycle == edgev1.Cycle_CYCLE_NEVER && l.Kind != edgev1.Kind_KIND_QUOTA:
		return unlessZero(l.SpanUs, lengthText)
	}
	return enumText(l.Cycle, "CYCLE_")
}

func zoneText(zone *edgev1.Zone) string {
	if zone == nil {
		return "UTC"
	}
	return zone.Name
}

// lengthText uses the largest unit that divides the length.
func lengthText(us int64) string {
	length := time.Duration(us) * time.Microsecond
	for i, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second} {
		if length != 0 && length%unit == 0 {
			return fmt.Sprintf("%d%c", length/unit, "dhms"[i])
		}
	}
	return length.String()
}

func statusText(r *edgev1.StatusRange) string {
	if r.First == r.Last {
		return fmt.Sprint(r.First)
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

func percentText(percent uint32) string { return fmt.Sprintf("%d%%", percent) }

func retryAfterText(style edgev1.RetryAfter) string {
	return either(style == edgev1.RetryAfter_RETRY_AFTER_UNSPECIFIED, "seconds", enumText(style, "RETRY_AFTER_"))
}

func enumText(value fmt.Stringer, prefix string) string {
	return strings.ToLower(strings.TrimPrefix(value.String(), prefix))
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func unlessZero[T comparable](value T, text func(T) string) string {
	var zero T
	if value == zero {
		return ""
	}
	return text(value)
}

func each[T any](items []T, text func(T) string) []string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return texts
}
