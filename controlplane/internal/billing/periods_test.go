package billing_test

import (
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
)

func TestZonesAndMonths(t *testing.T) {
	runEach(t, policy,
		aZoneAddedInMidPeriodKeepsTheUsage,
		aZoneThatIsStillInLastMonthBillsOnce,
		aMonthGrowsIntoAQuarter,
		aYearCutToAMonthIsBilledAtOnce,
	)
}

func (b books) resetEvery(period string) {
	b.UsePolicy(strings.Replace(policy, "quota: month", "quota: "+period, 1))
}

func aZoneAddedInMidPeriodKeepsTheUsage(b books) {
	b.start("metered", "10")
	late := b.Admit(use{Account: "acme", Amount: "1"})
	b.resetEvery("month, timezone: Asia/Shanghai")
	b.Restart()
	b.useNamed(planetest.Time("2026-12-31 16:00"), "20")
	b.Report(late)
	b.owes("31.00")
	b.SetTime("2027-01-31 16:00")
	b.use("5")
	b.WorkAt("2027-04-01 00:00")
	b.expect(
		"#1 Jan 1 to Jan 31 16h, 31.00 EUR", "units on metered: 31 of 0, 31 over 31.00",
		"#2 Jan 31 16h to Feb 28 16h, 5.00 EUR", "units on metered: 5 of 0, 5 over 5.00")
}

func aZoneThatIsStillInLastMonthBillsOnce(b books) {
	b.start("metered", "10")
	b.WorkAt("2027-02-01 02:00")
	b.use("1")
	b.resetEvery("month, timezone: America/Los_Angeles")
	b.useNamed(planetest.Time("2027-01-01 08:00"), "2")
	b.SetTime("2027-02-01 08:00")
	b.useNamed(b.Now(), "4")
	b.WorkAt("2027-04-01 00:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 10.00 EUR", "units on metered: 10 of 0, 10 over 10.00",
		"#2 Feb 1 to Mar 1 08h, 7.00 EUR", "units on metered: 7 of 0, 7 over 7.00")
}

func aMonthGrowsIntoAQuarter(b books) {
	b.start("metered", "10")
	b.WorkAt("2027-02-10 00:00")
	b.use("1")
	b.resetEvery("3 months")
	b.WorkAt("2027-03-10 00:00")
	b.useNamed(planetest.Time("2027-01-01 00:00"), "2")
	b.WorkAt("2027-04-02 00:00")
	b.use("4")
	b.WorkAt("2027-08-01 00:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 10.00 EUR", "units on metered: 10 of 0, 10 over 10.00",
		"#2 Feb 1 to Apr 1, 3.00 EUR", "units on metered: 3 of 0, 3 over 3.00",
		"#3 Apr 1 to Jul 1, 4.00 EUR", "units on metered: 4 of 0, 4 over 4.00")
}

func aYearCutToAMonthIsBilledAtOnce(b books) {
	b.resetEvery("year")
	b.start("metered", "10")
	b.WorkAt("2027-06-10 00:00")
	b.resetEvery("month")
	b.useNamed(planetest.Time("2027-06-01 00:00"), "2")
	b.WorkAt("2027-08-01 00:00")
	b.expect(
		"#1 Jan 1 to Jun 10, 10.00 EUR", "units on metered: 10 of 0, 10 over 10.00",
		"#2 Jun 10 to Jul 1, 2.00 EUR", "units on metered: 2 of 0, 2 over 2.00")
}
