package policy

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	unixTime = regexp.MustCompile(`^\d{9,10}$|^\d{13}$`)
	// runTogether is 202701310930, which as Unix milliseconds would be in 1976.
	runTogether = regexp.MustCompile(`^\d{12}$`)
	// dayOrMonthFirst is a date such as 31/01/2027 or 1-31-2027.
	dayOrMonthFirst = regexp.MustCompile(`^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})\b`)
	// timeOfDay splits off a final time and zone.
	timeOfDay = regexp.MustCompile(`^(.+?)(?:T| | AT )(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(AM|PM)? ?(?:Z|UTC|GMT)?([+-]\d\d(?::?\d\d)?)?(?: UTC)?$`)
	namedZone = regexp.MustCompile(`:\d\d(?: ?[AP]M)? [A-Z][A-Z/_]{2,}$`)
	weekday   = regexp.MustCompile(`^(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]* `)
	ordinal   = regexp.MustCompile(`(\d)(?:ST|ND|RD|TH) `)

	dateLayouts = []string{
		"2006-1-2", "2006/1/2", "2006.1.2", "20060102", "20060102T150405Z",
		"2 Jan 2006", "2 January 2006", "2-Jan-2006", "Jan 2 2006", "January 2 2006",
	}
	clockLayouts = []string{"15:04:05", "15:04", "3:04:05PM", "3:04PM"}
)

// ParseTime reads a moment as people and spreadsheets write it, to the
// microsecond. Without a zone it is UTC. It refuses what could be read in two
// ways: 01/02/2027, a two-digit year, a zone's abbreviation.
func ParseTime(text string) (time.Time, error) {
	moment, err := ParseTimeWithOffset(text)
	return moment.UTC(), err
}

// ParseTimeWithOffset is ParseTime, but gives the moment at the offset that was written.
func ParseTimeWithOffset(text string) (time.Time, error) {
	moment, err := parseTime(strings.TrimSpace(text))
	if err == nil && (moment.Unix() < 0 || moment.UTC().Year() > 2199) {
		err = fmt.Errorf("%q is not between the years 1970 and 2199", text)
	}
	if err != nil {
		return time.Time{}, err
	}
	return moment.Truncate(time.Microsecond), nil
}

func parseTime(text string) (time.Time, error) {
	if runTogether.MatchString(text) {
		return time.Time{}, fmt.Errorf("%q has 12 digits, and Unix milliseconds have 13; write a time such as 2027-01-31T09:30:00Z", text)
	}
	if unixTime.MatchString(text) {
		count, err := strconv.ParseInt(text, 10, 64)
		if len(text) > 10 {
			return time.UnixMilli(count).UTC(), err
		}
		return time.Unix(count, 0).UTC(), err
	}
	tidy := strings.Join(strings.Fields(strings.ReplaceAll(strings.ToUpper(text), ", ", " ")), " ")
	tidy = ordinal.ReplaceAllString(weekday.ReplaceAllString(tidy, ""), "$1 ")
	if match := dayOrMonthFirst.FindStringSubmatch(tidy); match != nil {
		// The pattern lets only digits through.
		first, _ := strconv.Atoi(match[1])
		second, _ := strconv.Atoi(match[2])
		if first != second && max(first, second) <= 12 {
			return time.Time{}, fmt.Errorf("%q could have the day or the month first; write it as YYYY-MM-DD", text)
		}
		tidy = fmt.Sprintf("%s-%d-%d%s", match[3], min(first, second), max(first, second), tidy[len(match[0]):])
	}

	date, clock, zone := tidy, "00:00", ""
	if match := timeOfDay.FindStringSubmatch(tidy); match != nil {
		date, clock, zone = match[1], match[2]+match[3], strings.ReplaceAll(match[4], ":", "")
	} else if namedZone.MatchString(tidy) {
		return time.Time{}, fmt.Errorf("%q names a time zone, which can be ambiguous; give an offset such as +01:00, or UTC", text)
	}
	midnight, dateOK := parseAny(dateLayouts, date)
	sinceMidnight, clockOK := parseAny(clockLayouts, clock)
	offset, zoneOK := parseAny([]string{"-0700", "-07", ""}, zone)
	if !dateOK || !clockOK || !zoneOK {
		return time.Time{}, fmt.Errorf("%q is not a date such as 2027-01-31 or 2027-01-31T09:30:00Z", text)
	}
	// Parsed alone, a clock or a zone is a moment on the first day of the year 0.
	zero := time.Date(0, time.January, 1, 0, 0, 0, 0, time.UTC)
	east := zero.Sub(offset)
	return midnight.Add(sinceMidnight.Sub(zero) - east).In(time.FixedZone("", int(east.Seconds()))), nil
}

func parseAny(layouts []string, text string) (time.Time, bool) {
	for _, layout := range layouts {
		if moment, err := time.Parse(layout, text); err == nil {
			return moment, true
		}
	}
	return time.Time{}, false
}
