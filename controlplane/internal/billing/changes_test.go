package billing_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func TestChangesOfTerms(t *testing.T) {
	runEach(t, priceList,
		aDowngradeChargesOnlyLaterUse,
		leavingAnUnlimitedPlanCostsNothing,
		aCancellationKeepsTheOverage,
		shuttingAnAccountOutKeepsTheOverage,
		aRenamedQuotaKeepsItsOverageAndCanBeRefunded,
		aNewPriceIsNotBackdated,
		removingAnOverrideCostsNothing,
		aMoveNamesTheOverridesThatStay,
		theManualsExample,
		aRepriceForgivesOverageAndCoversLateReports,
		aLateReportTakesItsPlaceBeforeLaterUsage,
		aCutOffProxysOldTermsEndWithTheHour,
		anEditThatLeavesTheTermsAloneAddsNoLine,
		aRevokedGrantWasNeverMade,
	)
}

func aDowngradeChargesOnlyLaterUse(b books) {
	b.start("scale", "90000")
	b.movePlan("pro")
	b.owes("0.00")
	b.use("2000")
	b.owes("2.00")
}

func leavingAnUnlimitedPlanCostsNothing(b books) {
	b.start("open", "1000000")
	b.movePlan("pro")
	b.owes("")
	b.use("1000")
	b.owes("1.00")
}

func aCancellationKeepsTheOverage(b books) {
	b.start("pro", "60000")
	b.movePlan("free")
	b.owes("50.00")
	units := b.standing().Limits[0]
	planetest.Same(b.t, "the counter", []string{units.Remaining, units.Overage, moneyText(units.Owed)}, []string{"0", "50000", "50.00"})
	b.WorkAt("2027-02-10 00:00")
	b.expect("#1 Jan 10 12h to Feb 9 12h, 50.00 USD", "units on pro: 60000 of 10000, 50000 over 50.00")
}

func shuttingAnAccountOutKeepsTheOverage(b books) {
	b.start("pro", "60000")
	b.update(&update{Overrides: map[string]string{"units": "0"}})
	b.owes("50.00")
}

func aRenamedQuotaKeepsItsOverageAndCanBeRefunded(b books) {
	b.start("pro", "60000")
	b.UsePolicy(strings.ReplaceAll(priceList, "units", "credits"))
	b.owes("50.00")
	planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-5000"}))
	b.owes("45.00")
}

func aNewPriceIsNotBackdated(b books) {
	b.start("pro", "60000")
	b.UsePolicy(strings.Replace(priceList, "price: 1,", "price: 3,", 1))
	b.owes("50.00")
	b.use("1000")
	b.owes("53.00")
	b.update(&update{Reprice: true})
	b.owes("153.00")
}

func removingAnOverrideCostsNothing(b books) {
	b.Create("acme", "pro")
	b.update(&update{Overrides: map[string]string{"units": "100000"}})
	b.use("90000")
	b.update(&update{UnsetOverrides: []string{"units"}})
	b.owes("0.00")
}

func aMoveNamesTheOverridesThatStay(b books) {
	b.Create("acme", "free")
	b.update(&update{Overrides: map[string]string{"units": "2000"}})
	kept := b.update(&update{Plan: "scale", DryRun: true}).Effect.KeptOverrides
	planetest.Same(b.t, "what stays", fmt.Sprint(len(kept), kept[0].Limit, kept[0].Max, "/", kept[0].PlanMax), "1units2000/100000")
	planetest.Same(b.t, "the plan after a dry run", b.standing().Plan, "free")
	planetest.Same(b.t, "what stays when cleared", len(b.update(&update{Plan: "scale", ClearOverrides: true}).Effect.KeptOverrides), 0)
	b.use("90000")
	b.owes("0.00")
}

func (b books) stretches() (lines []string) {
	for _, l := range b.list().Drafts[0].Lines {
		s := l.Stretch
		lines = append(lines, fmt.Sprintf("%s %s to %s: %s + %s of %s, %s over, %s credited, %s;", l.Plan,
			s.Start.AsTime().Format("Jan 2"), s.End.AsTime().Format("Jan 2"), s.UsedBefore, l.Used, l.Included, l.Overage, s.Credited, l.Amount))
	}
	return lines
}

func theManualsExample(b books) {
	b.start("pro", "60000")
	b.SetTime("2027-01-20 00:00")
	b.movePlan("scale")
	b.SetTime("2027-01-22 00:00")
	b.update(&update{Name: new("Acme Ltd")})
	b.use("70000")
	planetest.Same(b.t, "lines", b.stretches(), []string{
		"pro Jan 10 to Jan 20: 0 + 60000 of 10000, 50000 over, 0 credited, 50.00;",
		"scale Jan 20 to Feb 9: 60000 + 70000 of 100000, 30000 over, 0 credited, 15.00;",
	})
	effect := b.update(&update{Reprice: true, DryRun: true}).Effect
	planetest.Same(b.t, "a reprice", []string{moneyText(effect.OwedBefore), moneyText(effect.OwedAfter)}, []string{"65.00", "15.00"})

	planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-35000"}))
	b.owes("45.00")
	planetest.Same(b.t, "lines after the refund", b.stretches(), []string{
		"pro Jan 10 to Jan 20: 0 + 60000 of 10000, 45000 over, 5000 credited, 45.00;",
		"scale Jan 20 to Feb 9: 60000 + 35000 of 100000, 0 over, 0 credited, 0.00;",
	})

	b.WorkAt("2027-02-10 00:00")
	for columns, wanted := range map[string]bool{",45.00\n": false, ",45.00,2027-01-10T12:00:00Z,2027-01-20T00:00:00Z,0,5000\n": true} {
		file := planetest.Must(b.Billing.ExportStatements(b.t.Context(), &adminv1.ExportStatementsRequest{StretchColumns: wanted})).Data
		planetest.Same(b.t, columns+" in "+file, strings.Contains(file, columns), true)
	}
}

// admitUnchanged is usage that a proxy admits now, knowing of no change to the account or the policy.
func (b books) admitUnchanged(units string) *edgev1.Batch {
	batch := b.Admit(use{Account: "acme", Amount: units})
	tally := batch.Reports[0].Tallies[0]
	tally.AccountVersion, tally.PolicyVersion = 1, 1
	return batch
}

func aRepriceForgivesOverageAndCoversLateReports(b books) {
	b.start("pro", "60000")
	late := b.admitUnchanged("42000")
	b.update(&update{Plan: "scale", Reprice: true})
	b.owes("0.00")
	b.Report(late)
	b.owes("1.00")
	planetest.Same(b.t, "the draft", describe(b.list().Drafts), "#0 Jan 10 12h to Feb 9 12h, 1.00 USD\nunits on scale: 102000 of 100000, 2000 over 1.00")
}

func aLateReportTakesItsPlaceBeforeLaterUsage(b books) {
	b.start("pro", "9000")
	late := b.admitUnchanged("3000")
	b.movePlan("scale")
	b.use("90000")
	b.owes("0.00")
	b.WorkAt("2027-02-10 00:00")
	b.Report(late)
	b.WorkAt("2027-02-11 00:00")
	b.WorkAt("2027-03-12 00:00")
	b.expect(
		"#1 Jan 10 12h to Feb 9 12h, 0.00 USD", "units on pro: 9000 of 10000, 0 over 0.00", "units on scale: 90000 of 100000, 0 over 0.00",
		"#2 Feb 9 12h to Mar 11 12h, 3.00 USD", "adjust Jan 10 12h units on pro: 3000 of 0, 2000 over 2.00", "adjust Jan 10 12h units on scale: 0 of 0, 2000 over 1.00")
}

func aCutOffProxysOldTermsEndWithTheHour(b books) {
	b.start("pro", "10000")
	b.movePlan("scale")
	b.SetTime("2027-01-10 12:59")
	sameHour := b.admitUnchanged("1000")
	b.Pass(time.Minute)
	b.Report(sameHour, b.admitUnchanged("50000"))
	b.owes("1.00")
}

func anEditThatLeavesTheTermsAloneAddsNoLine(b books) {
	b.start("pro", "6000")
	b.UsePolicy(strings.Replace(priceList, "price: 0.50", "price: 0.60", 1))
	b.use("6000")
	b.update(&update{Overrides: map[string]string{"daily": "9"}})
	b.grant("500", "g1")
	b.use("6000")
	lines := b.list().Drafts[0].Lines
	planetest.Same(b.t, "the draft", describe(b.list().Drafts), "#0 Jan 10 12h to Feb 9 12h, 7.50 USD\nunits on pro: 18000 of 10500, 7500 over 7.50")
	planetest.Same(b.t, "has a stretch", lines[0].Stretch != nil, false)
}

func aRevokedGrantWasNeverMade(b books) {
	revoke := func(key string) bool {
		return planetest.Must(b.Admin.RevokeGrant(b.t.Context(), &adminv1.RevokeGrantRequest{Account: "acme", IdempotencyKey: key, Reason: "a slip"})).Repeated
	}
	b.start("pro", "12000")
	b.grant("50000", "meant 5000")
	b.grant("5000", "right")
	b.use("8000")
	b.movePlan("scale")
	b.owes("0.00")
	planetest.Same(b.t, "repeated", []bool{revoke("meant 5000"), revoke("meant 5000")}, []bool{false, true})
	b.grant("50000", "meant 5000") // A retry of the grant does not bring it back.
	b.owes("5.00")
	planetest.Same(b.t, "included", b.standing().Limits[0].Included, "105000")

	b.WorkAt("2027-02-10 00:00")
	revoke("right")
	planetest.Same(b.t, "the next draft", moneyText(b.list().Drafts[0].Totals), "5.00")
}

func TestMovedPeriods(t *testing.T) {
	runEach(t, priceList,
		aSmallShiftOfTheAnchorKeepsThePeriod,
		aNewAnchorEndsThePeriodAtItsNextTurn,
		anImportWithAnotherAnchorBillsOnce,
		anImportThatEndsThePeriodBillsOnce,
		aPeriodCanBeNamedByItsPrintedStart,
		aRenewalSentTwiceIsMadeOnce,
		aRenewalShowsTheChangeThatItBringsOn,
		aLongerCycleKeepsTheUsage,
	)
}

// useNamed reports usage as a proxy does, under the start that the present anchor gives.
func (b books) useNamed(start time.Time, units string) {
	b.Report(b.AdmitIn(start, use{Account: "acme", Amount: units}))
}

func aSmallShiftOfTheAnchorKeepsThePeriod(b books) {
	const length = 30 * 24 * time.Hour
	first := b.Now()
	b.Create("acme", "pro")
	b.Use("acme", "10000")
	b.Pass(time.Second)
	later := first.Add(5 * time.Second)
	b.update(&update{Anchor: timestamppb.New(later)})
	b.useNamed(later.Add(-length), "4000")
	b.Pass(time.Minute)
	b.useNamed(later, "6000")
	b.owes("10.00")
	planetest.Same(b.t, "the end", b.list().Drafts[0].PeriodEnd.AsTime(), later.Add(length))

	earlier := first.Add(-5 * time.Second)
	b.update(&update{Anchor: timestamppb.New(earlier)})
	b.useNamed(earlier, "1000")
	b.owes("11.00")
	draft := b.list().Drafts[0]
	planetest.Same(b.t, "the period", []time.Time{draft.PeriodStart.AsTime(), draft.PeriodEnd.AsTime()}, []time.Time{first, earlier.Add(length)})
}

func aNewAnchorEndsThePeriodAtItsNextTurn(b books) {
	b.start("pro", "11000")
	b.update(&update{Anchor: at("2027-01-20 00:00")})
	b.useNamed(planetest.Time("2026-12-21 00:00"), "1000")
	b.SetTime("2027-01-20 00:00")
	b.use("13000")
	b.WorkAt("2027-01-20 01:00")
	planetest.Same(b.t, "final on time", len(b.list().Statements), 1)
	b.WorkAt("2027-02-20 00:00")
	b.expect(
		"#1 Jan 10 12h to Jan 20, 2.00 USD", "units on pro: 12000 of 10000, 2000 over 2.00",
		"#2 Jan 20 to Feb 19, 3.00 USD", "units on pro: 13000 of 10000, 3000 over 3.00")
}

func anImportWithAnotherAnchorBillsOnce(b books) {
	bring := func(anchor, used string) *adminv1.ImportAccountsResponse {
		defer b.Pass(time.Minute)
		return planetest.Must(b.Admin.ImportAccounts(b.t.Context(), &adminv1.ImportAccountsRequest{Accounts: []*adminv1.AccountRecord{
			{Id: "acme", Plan: "pro", Anchor: at(anchor), Used: map[string]string{"units": used}},
		}}))
	}
	bring("2027-01-01 00:00", "60000")
	planetest.Same(b.t, "ignored", bring("2027-01-05 00:00", "60000").UsageIgnored, 0)
	b.WorkAt("2027-01-11 00:00")
	b.owes("50.00")

	lower := bring("2027-01-05 00:00", "40000")
	planetest.Same(b.t, "ignored", []string{fmt.Sprint(lower.UsageIgnored), lower.Ignored[0].Given, lower.Ignored[0].Used}, []string{"1", "40000", "60000"})
	b.owes("50.00")
}

func anImportThatEndsThePeriodBillsOnce(b books) {
	bring := func(anchor string) int32 {
		defer b.Pass(time.Minute)
		return planetest.Must(b.Admin.ImportAccounts(b.t.Context(), &adminv1.ImportAccountsRequest{Accounts: []*adminv1.AccountRecord{
			{Id: "acme", Plan: "pro", Anchor: at(anchor), AsOf: timestamppb.New(b.Now()), Used: map[string]string{"units": "60000"}},
		}})).UsageSkipped
	}
	planetest.Same(b.t, "left out", []int32{bring("2026-12-12 00:00"), bring("2026-12-10 00:00"), bring("2026-12-10 00:00")}, []int32{0, 1, 1})
	b.WorkAt("2027-03-01 00:00")
	b.expect("#1 Dec 12 to Jan 10 12h, 50.00 USD", "units on pro: 60000 of 10000, 50000 over 50.00")
}

func aPeriodCanBeNamedByItsPrintedStart(b books) {
	b.Pass(804 * time.Millisecond)
	first := b.Now()
	b.start("pro", "12000")
	second := planetest.Must(b.Admin.RenewAccount(b.t.Context(), &adminv1.RenewAccountRequest{Id: "acme"})).Account.Anchor.AsTime()
	b.use("15000")
	for amount, start := range map[string]time.Time{"-1000": first, "-2000": second} {
		planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: amount, Period: timestamppb.New(start.Truncate(time.Second))}))
	}
	drafts := b.list().Drafts
	planetest.Same(b.t, "the drafts", []string{moneyText(drafts[1].Totals), moneyText(drafts[0].Totals)}, []string{"1.00", "3.00"})
}

func aRenewalShowsTheChangeThatItBringsOn(b books) {
	b.start("scale", "1")
	first, again := b.update(&update{Plan: "free", AtPeriodEnd: true}), b.update(&update{Plan: "free", AtPeriodEnd: true})
	planetest.Same(b.t, "a change that is sent twice", again.Scheduled.Id, first.Scheduled.Id)
	planetest.Same(b.t, "the plan", planetest.Must(b.Admin.RenewAccount(b.t.Context(), &adminv1.RenewAccountRequest{Id: "acme"})).Account.Plan, "free")
}

func aRenewalSentTwiceIsMadeOnce(b books) {
	renew := func(key string) (*adminv1.RenewAccountResponse, error) {
		return b.Admin.RenewAccount(b.t.Context(), &adminv1.RenewAccountRequest{Id: "acme", IdempotencyKey: key})
	}
	b.start("free", "1000")
	first := planetest.Must(renew("invoice-1"))
	b.use("700")
	again := planetest.Must(renew("invoice-1"))
	planetest.Same(b.t, "repeated", []bool{first.Repeated, again.Repeated}, []bool{false, true})
	planetest.Same(b.t, "remaining", b.standing().Limits[0].Remaining, "300")

	b.grant("1", "ticket-1")
	_, err := renew("ticket-1")
	b.refused(err, "was used for a grant")
	planetest.Must(renew("invoice-2"))
	planetest.Same(b.t, "remaining after the next", b.standing().Limits[0].Remaining, "1000")
}

// The control plane restarts at once, so the new end is stored only when the old one falls due.
func aLongerCycleKeepsTheUsage(b books) {
	b.UsePolicy(strings.Replace(priceList, "quota: 30d", "quota: 7d", 1))
	b.start("pro", "9000")
	b.Options.PolicyFile = planetest.PolicyFile(b.t, priceList)
	b.Restart()
	b.WorkAt("2027-01-18 00:00")
	b.use("3000")
	b.owes("2.00")
	b.WorkAt("2027-02-10 00:00")
	b.expect("#1 Jan 10 12h to Feb 9 12h, 2.00 USD", "units on pro: 12000 of 10000, 2000 over 2.00")
}
