package explain

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/calendar"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// String lays the explanation out for people. It ends with a newline.
func (e Explanation) String() string {
	var text strings.Builder
	line := func(label, format string, args ...any) {
		fmt.Fprintf(&text, "%-10s%s\n", label, fmt.Sprintf(format, args...))
	}
	step := func(label string, s *Step) {
		if s == nil {
			return
		}
		line(label, "%s", s.equation())
		for _, input := range s.Inputs {
			line("", "where %s is %s", input.Name, input.Value)
		}
	}

	line("Route", "%s (%s)", e.Route, e.Access)
	line("Plan", "%s", e.Plan)
	for _, dimension := range e.Dimensions {
		line("Filed as", "%s %s", dimension.Name, dimension.Value)
	}
	if e.UpstreamBody != "" {
		line("Sent on", "%.500s", e.UpstreamBody)
	}
	for _, requirement := range e.Requirements {
		text.WriteString("\n")
		line("Require", "%s", requirement.Code)
		step("", &requirement.Condition)
	}
	for _, charge := range e.Charges {
		text.WriteString("\n")
		line("Limit", "%s: %s", charge.Limit, charge.Terms)
		step("  by", charge.Value)
		if charge.Settlement == nil {
			step("  cost", charge.Admission)
		} else {
			step("  reserve", charge.Admission)
			step("  cost", charge.Settlement)
		}
		step("  instead", charge.Estimate)
		if len(charge.Holds) > 0 {
			line("  holds", "%s", strings.Join(charge.Holds, ", "))
		}
		if charge.Note != "" {
			line("  note", "%s", charge.Note)
		}
		line("  charged", "%s, leaving %s", charge.Charged, charge.Remaining)
	}
	for _, release := range e.Releases {
		text.WriteString("\n")
		line("Release", "%s: %q", release.Limit, release.Holds)
	}

	text.WriteString("\n")
	if e.Response.Status == 0 {
		line("Response", "none (%s)", e.Outcome)
	} else {
		line("Response", "%d (%s)", e.Response.Status, e.Outcome)
	}
	if e.Note != "" {
		line("  note", "%s", e.Note)
	}
	for _, header := range e.Response.Headers {
		line("", "%s: %s", header.Name, header.Value)
	}
	for _, name := range e.Response.RemovedHeaders {
		line("", "%s is removed", name)
	}
	if e.Response.Body != "" {
		line("", "%s", e.Response.Body)
	}
	return text.String()
}

func (s *Step) equation() string {
	expression := strings.Join(strings.Fields(s.Expression), " ")
	switch s.Value {
	case "", expression:
		return expression
	case "true", "false":
		return expression + " is " + s.Value
	default:
		return expression + " = " + s.Value
	}
}

// describeTerms gives words such as "10000 per account every 30d from the anchor".
func describeTerms(limit *edgev1.Limit, plan *edgev1.Terms) string {
	switch {
	case plan.Max == 0 && !plan.Soft && !plan.Prepaid:
		return "not in this plan"
	case amount.Amount(plan.Max) == terms.Unlimited:
		return "unlimited"
	}
	whose := "per " + word(plan.Per.String())
	if limit.By != "" {
		whose = "per value"
	} else if plan.Per == edgev1.Per_PER_GLOBAL {
		whose = "for the whole API"
	}
	words := fmt.Sprintf("%v %s %s", amount.Amount(plan.Max), whose, describeKind(limit))
	switch {
	case plan.Burst > 0:
		words += fmt.Sprintf(", bursts of %v", amount.Amount(plan.Burst))
	case plan.Overage != nil:
		for _, tier := range plan.Overage.Tiers {
			words += fmt.Sprintf(", then %v up to %v over", amount.Amount(tier.Price), amount.Amount(tier.UpTo))
		}
		words += fmt.Sprintf(", then %v %s for each %v", amount.Amount(plan.Overage.Price), plan.Overage.Currency, amount.Amount(plan.Overage.Per))
	case plan.Soft:
		words += ", soft cap"
	case plan.Prepaid:
		words += ", then prepaid credits"
	}
	if plan.Ceiling > 0 {
		words += fmt.Sprintf(", stopping at %v", amount.Amount(plan.Ceiling))
	}
	return words
}

func describeKind(limit *edgev1.Limit) string {
	span := describeSpan(time.Duration(limit.SpanUs) * time.Microsecond)
	var inZone string
	if limit.Zone != nil {
		inZone = " in " + limit.Zone.Name
	}
	switch {
	case limit.Kind == edgev1.Kind_KIND_BUCKET:
		return "every " + span + " (token bucket)"
	case limit.Kind == edgev1.Kind_KIND_WINDOW:
		return "in any " + span
	case limit.Kind == edgev1.Kind_KIND_GAUGE:
		return "held at a time"
	case limit.Kind == edgev1.Kind_KIND_IN_FLIGHT:
		return "in flight"
	case limit.Cycle == edgev1.Cycle_CYCLE_NEVER:
		return "in all"
	case limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_SPAN:
		return "every " + span + " from the anchor" + inZone
	case limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_MONTH:
		return "every " + calendar.Unit(limit) + " from the anchor" + inZone
	case limit.Zone != nil || limit.Months > 1:
		return "every " + calendar.Unit(limit) + cmp.Or(inZone, " in UTC")
	default:
		return "every UTC " + calendar.Unit(limit)
	}
}

func describeSpan(span time.Duration) string {
	for _, unit := range []struct {
		length time.Duration
		name   string
	}{{24 * time.Hour, "d"}, {time.Hour, "h"}, {time.Minute, "min"}} {
		if span%unit.length == 0 {
			return fmt.Sprint(int64(span/unit.length), unit.name)
		}
	}
	return span.String()
}

// word turns the name of an enum's value, such as PER_KEY, into the policy's word for it.
func word(name string) string {
	_, value, _ := strings.Cut(name, "_")
	return strings.ToLower(value)
}
