package policy

import (
	"fmt"
	"strings"
	"testing"
)

func limitOf(definition string) string {
	return "version: 1\nplans: {free: {}}\nlimits:\n  x: {max: 1, " + definition + "}"
}

func TestMonthsAndZones(t *testing.T) {
	for definition, want := range map[string]string{
		"quota: 1 months":                                     "MONTH 0, format 1",
		"quota: 3 months":                                     "MONTH 3, format 2",
		"quota: Quarterly":                                    "MONTH 3, format 2",
		"quota: year":                                         "MONTH 12, format 2",
		"quota: 5mo, from: anchor":                            "ANCHORED_MONTH 5, format 2",
		"quota: 10 years, from: anchor":                       "ANCHORED_MONTH 120, format 2",
		"quota: day, timezone: UTC":                           "DAY 0, format 1",
		"quota: day, timezone: Etc/UTC":                       "DAY 0, format 1",
		"quota: day, timezone: europe/berlin, per: ip":        "DAY 0 Europe/Berlin, format 2",
		"quota: hour, timezone: Asia/Kolkata":                 "HOUR 0 Asia/Kolkata, format 2",
		"quota: 48h, from: anchor, timezone: CET":             "ANCHORED_SPAN 0 CET, format 2",
		"quota: month, from: anchor, timezone: Asia/Shanghai": "ANCHORED_MONTH 0 Asia/Shanghai, format 2",
	} {
		policy := mustLoad(t, limitOf(definition))
		limit := policy.Limits[0]
		got := strings.TrimSpace(fmt.Sprintln(strings.TrimPrefix(limit.Cycle.String(), "CYCLE_"), limit.Months, limit.Zone.GetName()))
		same(t, definition, fmt.Sprintf("%s, format %d", got, policy.Format), want)
	}
}

func TestFaultsOfMonthsAndZones(t *testing.T) {
	for definition, cause := range map[string]string{
		"quota: ¦5 months":                                   `add "from: anchor"`,
		"quota: ¦2 years, from: calendar":                    `add "from: anchor"`,
		"quota: 5 months, from: ¦anchr":                      `did you mean "anchor"`,
		"quota: ¦0 months":                                   "between 1 and 120 months",
		"quota: ¦121 months, from: anchor":                   "between 1 and 120 months",
		"quota: ¦99999999999999999999 years, from: anchor":   "between 1 and 120 months",
		"quota: ¦1.5 months":                                 "a quota's period is",
		"quota: ¦yaer, timezone: Europe/Berlin":              `did you mean "year"`,
		"quota: never, timezone: ¦Europe/Berlin":             "never resets",
		"quota: never, timezone: ¦UTC":                       "never resets",
		"quota: 36h, from: anchor, timezone: ¦Europe/Berlin": "no effect on 36h",
		"quota: hour, from: anchor, timezone: ¦Asia/Kolkata": "no effect on hour",
		"window: 1d, timezone: ¦Europe/Berlin":               "quotas only",
		"quota: day, timezone: ¦Europe/Berln":                `did you mean "Europe/Berlin"`,
		"quota: day, timezone: ¦New York":                    `did you mean "America/New_York"`,
		"quota: day, timezone: ¦Europe/Tokyo":                `did you mean "Asia/Tokyo"`,
		"quota: day, timezone: ¦[CET]":                       "a single value",
	} {
		wantFault(t, limitOf(definition), cause)
	}
	for _, name := range []string{"Local", "PST", "CEST", "GMT+1", "+01:00", "localtime", "Europe", "../UTC"} {
		same(t, name, faultsOf(t, limitOf("quota: day, timezone: "+name)).Error(),
			fmt.Sprintf("p.yaml:4:37: a time zone is an IANA name such as Europe/Berlin; %q is not", name))
	}
}
