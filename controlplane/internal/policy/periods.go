package policy

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	"github.com/allotproxy/allot/controlplane/internal/timezone"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	monthsInYear = 12
	maxMonths    = 10 * monthsInYear
)

var (
	// minutesOrMonths is 1m or 3 M.
	minutesOrMonths = regexp.MustCompile(`^\d+ ?m$`)
	monthsOrYears   = regexp.MustCompile(`^(\d+) ?(?:mo|months?|(y|yrs?|years?))$`)

	periodWords    = []string{"hour", "day", "week", "month", "year", "never"}
	periodSynonyms = map[string]string{
		"hourly": "hour", "daily": "day", "weekly": "week",
		"month": "1 month", "monthly": "1 month", "1month": "1 month", "1months": "1 month", "1mo": "1 month",
		"quarter": "3 months", "quarterly": "3 months",
		"year": "1 year", "yearly": "1 year", "annual": "1 year", "annually": "1 year",
	}
	calendarCycles = map[time.Duration]edgev1.Cycle{
		time.Hour: edgev1.Cycle_CYCLE_HOUR, day: edgev1.Cycle_CYCLE_DAY, week: edgev1.Cycle_CYCLE_WEEK,
	}
)

// period reads when a quota resets.
func (l *loader) period(limit *edgev1.Limit, found fields) {
	faults := len(l.faults)
	l.cycle(limit, found["quota"], found["from"])
	known := len(l.faults) == faults && found["quota"].kind == scalar

	n := found["timezone"]
	zone, ok := parsed(l, n, timezone.Load)
	switch {
	case !ok || !known:
	case limit.Cycle == edgev1.Cycle_CYCLE_NEVER:
		l.fault(n, `a quota that never resets has no "timezone"`)
	case limit.SpanUs%day.Microseconds() != 0:
		l.fault(n, `"timezone" has no effect on %s from the anchor; it is for whole days, weeks and months`, found["quota"].text)
	default:
		limit.Zone = zone
	}
	if limit.Zone != nil || limit.Months > 1 {
		l.needFormat2()
	}
}

func (l *loader) cycle(limit *edgev1.Limit, n, from *node) {
	origin := l.choice(from, "calendar", "anchor")
	text, ok := l.text(n)
	if !ok {
		return
	}
	word := strings.ToLower(strings.Join(strings.Fields(text), ""))
	if synonym, ok := periodSynonyms[word]; ok {
		text = synonym
	}
	// A "from" that could not be read is already a fault, so it is not also asked for.
	anchored, byCalendar := origin == "anchor", from == nil || origin == "calendar"
	months, inMonths := parseMonths(text)
	length, err := parseDuration(text)
	switch {
	case word == "never" && from != nil:
		l.fault(from, `a quota that never resets has no "from"`)
	case word == "never":
	case inMonths && (months < 1 || months > maxMonths):
		l.fault(n, "%q is not between 1 and %d months", text, maxMonths)
	case inMonths && byCalendar && monthsInYear%months != 0:
		l.fault(n, `the calendar has no period of %s; add "from: anchor", or use 1, 2, 3, 4, 6 or 12 months`, text)
	case inMonths:
		if limit.Cycle = edgev1.Cycle_CYCLE_MONTH; anchored {
			limit.Cycle = edgev1.Cycle_CYCLE_ANCHORED_MONTH
		}
		if months > 1 {
			limit.Months = uint32(months)
		}
	case minutesOrMonths.MatchString(word):
		l.fault(n, `%q could be minutes or months; write month, or min for minutes`, text)
	case err != nil:
		l.fault(n, "a quota's period is %s, or a length such as 30d or 3 months; %q is not%s",
			strings.Join(periodWords, ", "), text, spell.Suggest(word, periodWords))
	case length < time.Second || length > longestSpan:
		l.fault(n, "%q is not between 1s and %s", text, spellDuration(longestSpan))
	case anchored:
		limit.Cycle, limit.SpanUs = edgev1.Cycle_CYCLE_ANCHORED_SPAN, length.Microseconds()
	case calendarCycles[length] != 0:
		limit.Cycle = calendarCycles[length]
	case byCalendar:
		l.fault(n, `the calendar has no period of %s; add "from: anchor", or use a window`, text)
	}
}

// parseMonths reads lengths such as 3 months and 2 years.
func parseMonths(text string) (months uint64, ok bool) {
	match := monthsOrYears.FindStringSubmatch(strings.ToLower(strings.Join(strings.Fields(text), " ")))
	if match == nil {
		return 0, false
	}
	months, _ = strconv.ParseUint(match[1], 10, 32) // Too many digits give the largest number.
	if match[2] != "" {
		months *= monthsInYear
	}
	return months, true
}
