package dashboard

import (
	"testing"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func TestLongPeriodsInWords(t *testing.T) {
	midnight := time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)
	berlin, march := midnight.Add(-time.Hour), midnight.AddDate(0, 2, 0)
	for want, got := range map[string]string{
		"per month":    everyText(&edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_MONTH}),
		"per 3 months": everyText(&edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_MONTH, Months: 3}),
		"per year":     everyText(&edgev1.Limit{Cycle: edgev1.Cycle_CYCLE_ANCHORED_MONTH, Months: 12}),

		"1 Jan – 31 Dec 2027":                     periodText(midnight, midnight.AddDate(1, 0, 0)),
		"1 Mar 2027 – 29 Feb 2028":                periodText(march, march.AddDate(1, 0, 0)),
		"31 Dec, 23:00 – 31 Jan 2027, 23:00":      periodText(berlin, berlin.AddDate(0, 1, 0)),
		"31 Dec 2026, 23:00 – 31 Dec 2027, 23:00": periodText(berlin, berlin.AddDate(1, 0, 0)),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
