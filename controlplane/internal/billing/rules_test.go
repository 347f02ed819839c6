package billing_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const policy = `
version: 1
limits:
  units:  {quota: month}
  hourly: {quota: hour, max: 10}
  cycle:  {quota: 30d, from: anchor, max: 10}
plans:
  free:    {units: 100}
  soft:    {units: {max: 100, cap: soft, overage: {price: 0.40, per: 1000, currency: EUR}}}
  large:   {units: {max: 5000, cap: soft, overage: {price: 0.02, currency: USD}}}
  keyed:   {units: {max: 100, per: key, cap: soft, overage: {price: 1, currency: EUR}}}
  metered: {units: {max: 0, cap: soft, overage: {price: 1, currency: EUR}}}
  open:    {units: unlimited}
  cyclic:  {units: 0, cycle: {max: 10, cap: soft, overage: {price: 1, currency: EUR}}}
routes:
  default: {charge: {units: 1, hourly: 1, cycle: 1}}
`

type use = planetest.Use

// books is a control plane with the one account "acme".
type books struct {
	*planetest.Plane
	t *testing.T
}

func TestRules(t *testing.T) {
	runEach(t, policy,
		aStatementTurnsFinalAfterItsGrace,
		lateUsageIsAdjustedAtItsOwnPeriodsTerms,
		anAdjustmentIsIssuedToAnAccountThatNeverCallsAgain,
		aFirstReportAfterALaterStatementIsAnAdjustment,
		adjustmentsAddUpToOneRounding,
		aCorrectionCanNameAnEndedPeriod,
		eachStretchOfTermsHasALine,
		aRenewalClosesThePeriodUnprorated,
		eachKeyOfAPerKeyQuotaHasALine,
		aLateChangeToAKeyAloneIsBilled,
		aGrantToAnUnusedKeyIsShown,
		grantsRaiseWhatIsIncluded,
		onlyASoftCapIsPriced,
		internalKeysAreShownAndNotBilled,
		aPolicyEditIsNotBackdated,
		aQuotaThatLeftThePolicyIsBilled,
		aPeriodIsNotHeldToAShorterOnesAllowance,
		aLongerPeriodLeavesOutWhatWasBilled,
		quotasShareAStatementOnlyIfTheyShareAPeriod,
	)
}

func (b books) list() *adminv1.ListStatementsResponse {
	return planetest.Must(b.Billing.ListStatements(b.t.Context(), &adminv1.ListStatementsRequest{Account: "acme"}))
}

// expect compares the final statements, oldest first, with a heading and some lines for each.
func (b books) expect(want ...string) {
	b.t.Helper()
	planetest.Same(b.t, "statements", describe(b.list().Statements), strings.Join(want, "\n"))
}

func describe(statements []*adminv1.Statement) string {
	var text []string
	day := func(at *timestamppb.Timestamp) string {
		return strings.TrimSuffix(at.AsTime().Format("Jan 2 15h"), " 00h")
	}
	for _, s := range slices.Backward(statements) {
		heading := fmt.Sprintf("#%d %s to %s", s.Number, day(s.PeriodStart), day(s.PeriodEnd))
		for _, total := range s.Totals {
			heading += ", " + total.Amount + " " + total.Currency
		}
		text = append(text, heading)
		for _, l := range s.Lines {
			line := fmt.Sprintf("%s on %s: %s of %s, %s over", l.Limit, l.Plan, l.Used, l.Included, l.Overage)
			if l.Kind == "adjustment" {
				line = "adjust " + day(l.PeriodStart) + " " + line
			}
			if l.Internal != "0" {
				line += ", " + l.Internal + " internal"
			}
			text = append(text, strings.TrimSpace(line+" "+l.Amount))
		}
	}
	return strings.Join(text, "\n")
}

func (b books) movePlan(plan string) {
	planetest.Must(b.Admin.UpdateAccount(b.t.Context(), &adminv1.UpdateAccountRequest{Id: "acme", Plan: plan}))
}

func (b books) key(request *adminv1.CreateKeyRequest) *adminv1.Key {
	request.Account = "acme"
	return planetest.Must(b.Admin.CreateKey(b.t.Context(), request)).Key
}

func (b books) correct(request *adminv1.CorrectRequest) (*adminv1.CorrectResponse, error) {
	request.Account, request.Limit, request.Reason = "acme", "units", "our mistake"
	request.IdempotencyKey = cmp.Or(request.IdempotencyKey, request.Amount)
	return b.Admin.Correct(b.t.Context(), request)
}

func at(text string) *timestamppb.Timestamp { return timestamppb.New(planetest.Time(text)) }

func aStatementTurnsFinalAfterItsGrace(b books) {
	b.Create("acme", "soft")
	b.Create("idle", "soft")
	b.Use("acme", "12000.3")
	withinGrace := b.Admit(use{Account: "acme", Amount: "445"})
	b.WorkAt("2027-02-01 00:59")
	b.Report(withinGrace)
	b.Pass(time.Minute - time.Microsecond)
	b.Work()
	b.expect()
	planetest.Same(b.t, "drafts", describe(b.list().Drafts), "#0 Jan 1 to Feb 1, 4.94 EUR\nunits on soft: 12445.3 of 100, 12345.3 over 4.94")

	b.Pass(time.Microsecond)
	b.Work()
	want := &adminv1.ListStatementsResponse{Statements: []*adminv1.Statement{{
		Account: "acme", Number: 1, PeriodStart: at("2027-01-01 00:00"), PeriodEnd: at("2027-02-01 00:00"), FinalAt: at("2027-02-01 01:00"),
		Totals: []*adminv1.Money{{Currency: "EUR", Amount: "4.94"}},
		Lines: []*adminv1.StatementLine{{
			Kind: "usage", Limit: "units", PeriodStart: at("2027-01-01 00:00"), PeriodEnd: at("2027-02-01 00:00"), Plan: "soft", Cap: "soft",
			Included: "100", Granted: "0", Used: "12445.3", Corrected: "0", Internal: "0", Overage: "12345.3",
			UnitPrice: "0.4", Per: "1000", Currency: "EUR", Amount: "4.94",
		}},
	}}}
	b.Restart()
	b.WorkAt("2027-06-01 00:00")
	if got := b.list(); !proto.Equal(got, want) {
		b.t.Errorf("got %v\nwant %v", got, want)
	}
	idle := planetest.Must(b.Billing.ListStatements(b.t.Context(), &adminv1.ListStatementsRequest{Account: "idle"}))
	planetest.Same(b.t, "statements without usage", len(idle.Statements)+len(idle.Drafts), 0)
}

func lateUsageIsAdjustedAtItsOwnPeriodsTerms(b books) {
	b.Create("acme", "soft")
	b.Use("acme", "10100")
	late := b.Admit(use{Account: "acme", Amount: "5000"})
	b.WorkAt("2027-02-01 01:00")
	first := b.list().Statements[0]

	b.movePlan("large")
	b.Use("acme", "5100")
	b.Report(late)
	b.WorkAt("2027-02-20 00:00")
	planetest.Same(b.t, "lines of the draft", len(b.list().Drafts[0].Lines), 2)
	b.WorkAt("2027-03-01 01:00")
	b.WorkAt("2027-05-01 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 4.00 EUR", "units on soft: 10100 of 100, 10000 over 4.00",
		"#2 Feb 1 to Mar 1, 2.00 EUR, 2.00 USD", "units on large: 5100 of 5000, 100 over 2.00",
		"adjust Jan 1 units on soft: 5000 of 0, 5000 over 2.00")
	planetest.Same(b.t, "the first is unchanged", proto.Equal(b.list().Statements[1], first), true)
}

func anAdjustmentIsIssuedToAnAccountThatNeverCallsAgain(b books) {
	b.Create("acme", "soft")
	b.Use("acme", "90")
	late := b.Admit(use{Account: "acme", Amount: "1010"})
	b.WorkAt("2027-02-01 01:00")
	b.Report(late)
	b.WorkAt("2027-02-01 01:01")
	b.WorkAt("2027-03-01 00:59")
	planetest.Same(b.t, "statements", len(b.list().Statements), 1)
	b.WorkAt("2027-03-01 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 0.00 EUR", "units on soft: 90 of 100, 0 over 0.00",
		"#2 Feb 1 to Mar 1, 0.40 EUR", "adjust Jan 1 units on soft: 1010 of 0, 1000 over 0.40")
	planetest.Same(b.t, "drafts", len(b.list().Drafts), 0)
}

func aFirstReportAfterALaterStatementIsAnAdjustment(b books) {
	b.Create("acme", "free")
	late := b.Admit(use{Account: "acme", Limit: "hourly", Amount: "3"})
	for _, hour := range []string{"13", "15"} {
		b.SetTime("2027-01-10 " + hour + ":00")
		b.Report(b.Admit(use{Account: "acme", Limit: "hourly", Amount: "1"}))
		b.Work()
	}
	b.Report(late)
	b.WorkAt("2027-01-10 17:00")
	b.expect(
		"#1 Jan 10 13h to Jan 10 14h", "hourly on free: 1 of 10, 0 over",
		"#2 Jan 10 15h to Jan 10 16h", "hourly on free: 1 of 10, 0 over", "adjust Jan 10 12h hourly on free: 3 of 10, 0 over")
}

// Each 10 units cost 0.004 EUR, which alone would round to nothing.
func adjustmentsAddUpToOneRounding(b books) {
	b.Create("acme", "soft")
	b.Use("acme", "110")
	var amounts []string
	for month := 2; month <= 6; month++ {
		b.WorkAt(fmt.Sprintf("2027-%02d-01 01:00", month))
		amounts = append(amounts, b.list().Statements[0].Totals[0].Amount)
		b.Report(b.AdmitIn(planetest.Time("2027-01-01 00:00"), use{Account: "acme", Amount: "10"}))
		b.WorkAt(fmt.Sprintf("2027-%02d-02 00:00", month))
	}
	planetest.Same(b.t, "amounts", amounts, []string{"0.00", "0.01", "0.00", "0.01", "0.00"})
}

func aCorrectionCanNameAnEndedPeriod(b books) {
	b.Create("acme", "soft")
	b.Use("acme", "10200")
	planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-100"}))
	b.WorkAt("2027-02-01 01:00")
	b.movePlan("keyed")
	for _, repeated := range []bool{false, true} {
		done := planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-2500", Period: at("2027-01-15 00:00")}))
		planetest.Same(b.t, "repeated", done.Repeated, repeated)
	}
	b.movePlan("soft")
	for code, request := range map[connect.Code]*adminv1.CorrectRequest{
		connect.CodeAlreadyExists:      {Amount: "-2500"},
		connect.CodeNotFound:           {Amount: "5", Period: at("2026-12-15 00:00")},
		connect.CodeFailedPrecondition: {Amount: "-7601", Period: at("2027-01-15 00:00")},
	} {
		_, err := b.correct(request)
		planetest.Same(b.t, "the refusal", connect.CodeOf(err), code)
	}
	b.WorkAt("2027-02-02 00:00")
	b.WorkAt("2027-03-01 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 4.00 EUR", "units on soft: 10100 of 100, 10000 over 4.00",
		"#2 Feb 1 to Mar 1, -1.00 EUR", "adjust Jan 1 units on soft: -2500 of 0, -2500 over -1.00")
}

func eachStretchOfTermsHasALine(b books) {
	b.Create("acme", "soft")
	b.Use("acme", "4000")
	b.SetTime("2027-01-31 23:59")
	planetest.Must(b.Admin.UpdateAccount(b.t.Context(), &adminv1.UpdateAccountRequest{
		Id: "acme", Plan: "large", Overrides: map[string]string{"units": "5500"},
	}))
	b.Use("acme", "2000")
	b.SetTime("2027-02-01 00:00")
	b.movePlan("free")
	b.WorkAt("2027-02-01 01:00")
	b.expect("#1 Jan 1 to Feb 1, 1.56 EUR, 10.00 USD", "units on soft: 4000 of 100, 3900 over 1.56", "units on large: 2000 of 5500, 500 over 10.00")
}

func aRenewalClosesThePeriodUnprorated(b books) {
	b.Create("acme", "cyclic")
	b.Report(b.Admit(use{Account: "acme", Limit: "cycle", Amount: "14"}))
	inFlight := b.Admit(use{Account: "acme", Limit: "cycle", Amount: "1"})
	b.SetTime("2027-01-13 09:30")
	planetest.Must(b.Admin.RenewAccount(b.t.Context(), &adminv1.RenewAccountRequest{Id: "acme"}))
	b.movePlan("free")
	b.Report(inFlight, b.Admit(use{Account: "acme", Limit: "cycle", Amount: "7"}))
	b.WorkAt("2027-01-13 10:30")
	planetest.Same(b.t, "statements", len(b.list().Statements), 1)
	b.WorkAt("2027-02-12 10:30")
	b.expect(
		"#1 Jan 10 12h to Jan 13 09h, 5.00 EUR", "cycle on cyclic: 15 of 10, 5 over 5.00",
		"#2 Jan 13 09h to Feb 12 09h", "cycle on free: 7 of 10, 0 over")
}

func eachKeyOfAPerKeyQuotaHasALine(b books) {
	b.Create("acme", "keyed")
	b.key(&adminv1.CreateKeyRequest{})
	want := map[string]string{"": "101 of 100: 1.00"}
	b.Use("acme", "101")
	for _, key := range []struct {
		*adminv1.Key
		used, line string
	}{
		{b.key(&adminv1.CreateKeyRequest{}), "130", "130 of 100: 30.00"},
		{b.key(&adminv1.CreateKeyRequest{}), "20", "20 of 100: 0.00"},
		{b.key(&adminv1.CreateKeyRequest{Overrides: map[string]string{"units": "10"}}), "15", "15 of 10: 5.00"},
		{b.key(&adminv1.CreateKeyRequest{Internal: true}), "900", "900 of 100: 0.00"},
	} {
		b.Report(b.Admit(use{Account: "acme", Amount: key.used, Key: key.Key, PerKey: true}))
		planetest.Must(b.Admin.RevokeKey(b.t.Context(), &adminv1.RevokeKeyRequest{Id: key.Id}))
		want[key.Id] = key.line
	}
	b.WorkAt("2027-02-01 01:00")
	statement, got := b.list().Statements[0], map[string]string{}
	for _, l := range statement.Lines {
		got[l.KeyId] = fmt.Sprintf("%s of %s: %s", l.Used, l.Included, l.Amount)
	}
	planetest.Same(b.t, "lines", got, want)
	planetest.Same(b.t, "total", statement.Totals[0].Amount, "36.00")
}

func grantsRaiseWhatIsIncluded(b books) {
	b.Create("acme", "large")
	planetest.Must(b.Admin.Grant(b.t.Context(), &adminv1.GrantRequest{Account: "acme", Limit: "units", Amount: "1000", Reason: "launch", IdempotencyKey: "1"}))
	b.Use("acme", "6050")
	b.SetTime("2027-02-01 00:00")
	b.Use("acme", "6050")
	b.WorkAt("2027-03-01 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 1.00 USD", "units on large: 6050 of 6000, 50 over 1.00",
		"#2 Feb 1 to Mar 1, 21.00 USD", "units on large: 6050 of 5000, 1050 over 21.00")
}

func onlyASoftCapIsPriced(b books) {
	b.Create("acme", "free")
	for month, plan := range []string{"free", "open", "metered"} {
		b.SetTime(fmt.Sprintf("2027-%02d-15 00:00", month+1))
		b.movePlan(plan)
		b.Use("acme", "130")
	}
	b.WorkAt("2027-04-01 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1", "units on free: 130 of 100, 30 over",
		"#2 Feb 1 to Mar 1", "units on open: 130 of unlimited, 0 over",
		"#3 Mar 1 to Apr 1, 130.00 EUR", "units on metered: 130 of 0, 130 over 130.00")
}

func internalKeysAreShownAndNotBilled(b books) {
	b.Create("acme", "large")
	ours, theirs := b.key(&adminv1.CreateKeyRequest{Internal: true}), b.key(&adminv1.CreateKeyRequest{})
	b.Report(b.Admit(use{Account: "acme", Amount: "9000", Key: ours}), b.Admit(use{Account: "acme", Amount: "5100", Key: theirs}))
	planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-1000", KeyId: ours.Id}))
	b.WorkAt("2027-02-01 01:00")
	b.expect("#1 Jan 1 to Feb 1, 2.00 USD", "units on large: 13100 of 5000, 100 over, 8000 internal 2.00")
}

func aPolicyEditIsNotBackdated(b books) {
	b.Create("acme", "large")
	b.Use("acme", "5100")
	late := b.Admit(use{Account: "acme", Amount: "100"})
	b.SetTime("2027-01-31 23:00")
	b.UsePolicy(strings.Replace(policy, "price: 0.02", "price: 0.03", 1))
	b.SetTime("2027-02-01 00:00")
	b.UsePolicy(strings.Replace(policy, "5000, cap: soft, overage: {price: 0.02", "1, cap: soft, overage: {price: 9", 1))
	b.WorkAt("2027-02-01 01:00")
	b.Report(late)
	b.WorkAt("2027-02-02 00:00")
	b.WorkAt("2027-03-01 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 2.00 USD", "units on large: 5100 of 5000, 100 over 2.00",
		"#2 Feb 1 to Mar 1, 2.00 USD", "adjust Jan 1 units on large: 100 of 0, 100 over 2.00")
}

func aQuotaThatLeftThePolicyIsBilled(b books) {
	b.Create("acme", "large")
	b.Use("acme", "5100")
	late := b.Admit(use{Account: "acme", Amount: "1"})
	b.UsePolicy(strings.ReplaceAll(policy, "units", "credits"))
	b.WorkAt("2027-02-01 01:00")
	b.Report(late)
	b.WorkAt("2027-02-05 12:00")
	b.WorkAt("2027-02-06 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 2.00 USD", "units on large: 5100 of 5000, 100 over 2.00",
		"#2 Feb 5 to Feb 6, 0.02 USD", "adjust Jan 1 units on large: 1 of 0, 1 over 0.02")
}

// A proxy names the first day of a month and the month by the same start.
func aLongerPeriodLeavesOutWhatWasBilled(b books) {
	b.UsePolicy(strings.Replace(policy, "quota: month", "quota: day", 1))
	b.Create("acme", "metered")
	b.SetTime("2027-02-01 09:00")
	b.Use("acme", "5")
	b.WorkAt("2027-02-02 09:00")
	b.UsePolicy(policy)
	b.Use("acme", "2")
	b.WorkAt("2027-03-01 01:00")
	b.expect(
		"#1 Feb 1 to Feb 2, 5.00 EUR", "units on metered: 5 of 0, 5 over 5.00",
		"#2 Feb 2 to Mar 1, 2.00 EUR", "units on metered: 2 of 0, 2 over 2.00")
}

func quotasShareAStatementOnlyIfTheyShareAPeriod(b books) {
	b.UsePolicy(strings.Replace(policy, "quota: 30d, from: anchor", "quota: month", 1))
	b.Create("acme", "free")
	b.SetTime("2027-01-31 23:30")
	for _, limit := range []string{"units", "hourly", "cycle"} {
		b.Report(b.Admit(use{Account: "acme", Limit: limit, Amount: "1"}))
	}
	b.WorkAt("2027-02-01 01:00")
	b.expect(
		"#1 Jan 31 23h to Feb 1", "hourly on free: 1 of 10, 0 over",
		"#2 Jan 1 to Feb 1", "cycle on free: 1 of 10, 0 over", "units on free: 1 of 100, 0 over")
}

func aPeriodIsNotHeldToAShorterOnesAllowance(b books) {
	b.Create("acme", "large")
	b.Use("acme", "5100")
	b.Pass(time.Minute)
	daily := strings.NewReplacer("{quota: month}", "{quota: day}", "max: 5000", "max: 200").Replace(policy)
	b.UsePolicy(daily)
	b.Use("acme", "250")
	b.Pass(time.Minute)
	b.UsePolicy(strings.Replace(daily, "max: 200", "max: 210", 1))
	b.WorkAt("2027-02-01 01:00")
	b.expect(
		"#1 Jan 1 to Jan 10 12h, 2.00 USD", "units on large: 5100 of 5000, 100 over 2.00",
		"#2 Jan 10 12h to Jan 11, 1.00 USD", "units on large: 250 of 200, 50 over 1.00")
}

// A key that had a cap of its own reports to its counter and to the account's apart.
func aLateChangeToAKeyAloneIsBilled(b books) {
	b.Create("acme", "keyed")
	key := b.key(&adminv1.CreateKeyRequest{})
	b.Report(b.Admit(use{Account: "acme", Amount: "100", Key: key, PerKey: true}))
	early, late := b.Admit(use{Account: "acme", Amount: "50", Key: key}), b.Admit(use{Account: "acme", Amount: "50", Key: key, PerKey: true})
	early.Reports[0].Tallies[0].Posting, late.Reports[0].Tallies[0].Posting = edgev1.Posting_POSTING_ACCOUNT, edgev1.Posting_POSTING_KEY
	b.Report(early)
	b.WorkAt("2027-02-01 01:00")
	b.Report(late)
	b.WorkAt("2027-02-02 00:00")
	b.WorkAt("2027-03-01 01:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 0.00 EUR", "units on keyed: 50 of 100, 0 over 0.00", "units on keyed: 100 of 100, 0 over 0.00",
		"#2 Feb 1 to Mar 1, 50.00 EUR", "adjust Jan 1 units on keyed: -50 of -100, 0 over 0.00", "adjust Jan 1 units on keyed: 50 of 0, 50 over 50.00")
}

func aGrantToAnUnusedKeyIsShown(b books) {
	b.Create("acme", "keyed")
	planetest.Must(b.Admin.Grant(b.t.Context(), &adminv1.GrantRequest{
		Account: "acme", KeyId: b.key(&adminv1.CreateKeyRequest{}).Id, Limit: "units", Amount: "5", Reason: "a trial", IdempotencyKey: "g1",
	}))
	b.WorkAt("2027-02-01 01:00")
	b.expect("#1 Jan 1 to Feb 1, 0.00 EUR", "units on keyed: 0 of 105, 0 over 0.00")
}
