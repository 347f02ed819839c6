package billing_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const creditsPolicy = `
version: 1
limits:
  units: {quota: month}
  life:  {quota: never, max: 0, cap: prepaid}
plans:
  wallet: {units: {max: 0, cap: prepaid}}
  free:   {units: 100}
  pro:    {units: {max: 100, cap: soft, overage: {price: 1, currency: JPY}}}
  large:  {units: {max: 1000, cap: soft, overage: {price: 1, currency: JPY}}}
  seats:  {units: {max: 100, per: key}}
  tiered:
    units:
      max: 1000
      cap: soft
      ceiling: 90_000
      overage: {per: 1000, currency: EUR, tiers: [{up_to: 50_000, price: 2}, {price: 1}]}
  tiered-more: {extends: tiered, units: 61_000}
routes:
  default: {charge: {units: 1, life: 1}}
`

func TestCredits(t *testing.T) {
	runEach(t, creditsPolicy,
		useDrawsOnTheAllowanceThenLotsThenIsOverage,
		theSoonestToExpireGoesFirst,
		aLateReportDrawsOnWhatWasValid,
		theNextTopUpPaysDebt,
		refundsAndUpgradesGiveCreditsBack,
		aRevokedLotLeavesDebt,
		internalUseSpendsNoCredits,
		aQuotaThatNeverResetsKeepsWhatExpiredLotsPaid,
		badLotsAreRefused,
		tiersAreGraduated,
		aNegotiatedPriceKeepsItsUnit,
		aCeilingIsShownWithItsCost,
		recordedUsageIsPricedAsOfItsTime,
		badUsageIsNotRecorded,
		aPriceWithACurrencyNeedsItsUnit,
		statementsOpenAtTheLastClosingBalance,
	)
}

// tryBuy takes a time as planetest.Time does, or "never".
func (b books) tryBuy(limit, units, id, expires string) (*adminv1.GrantResponse, error) {
	request := &adminv1.GrantRequest{Account: "acme", Limit: limit, Amount: units, Reason: "an order", IdempotencyKey: id, NeverExpires: expires == "never"}
	if !request.NeverExpires {
		request.ExpiresAt = timestamppb.New(planetest.Time(expires))
	}
	return b.Admin.Grant(b.t.Context(), request)
}

func (b books) buy(units, id, expires string) { planetest.Must(b.tryBuy("units", units, id, expires)) }

func creditsText(c *adminv1.Counter) string {
	sum := c.Credits
	return fmt.Sprintf("%s = %s + %s + %s, debt %s, remaining %s", sum.Bought, sum.Used, sum.Expired, sum.Left, sum.Debt, c.Remaining)
}

// hasCredits takes "bought = used + expired + left", with the debt and what can still be used.
func (b books) hasCredits(want string) {
	b.t.Helper()
	planetest.Same(b.t, "the credits", creditsText(b.standing().Limits[0]), want)
}

func movementText(s *adminv1.Statement) string {
	m := s.Credits.GetLimits()[0]
	added := m.Bought
	if m.Adjusted != "0" {
		added += " + " + m.Adjusted
	}
	return fmt.Sprintf("%s + %s = %s + %s + %s", m.Opening, added, m.Used, m.Expired, m.Left)
}

func useDrawsOnTheAllowanceThenLotsThenIsOverage(b books) {
	b.start("pro", "120")
	b.buy("500", "a", "never")
	b.owes("20")
	b.hasCredits("500 = 0 + 0 + 500, debt 0, remaining 500")
	b.use("200")
	b.WorkAt("2027-02-05 00:00")
	planetest.Must(b.Admin.RenewAccount(b.t.Context(), &adminv1.RenewAccountRequest{Id: "acme"}))
	b.hasCredits("500 = 200 + 0 + 300, debt 0, remaining 400")
	b.use("407")
	b.hasCredits("500 = 500 + 0 + 0, debt 0, remaining 0")
	b.WorkAt("2027-03-02 00:00")
	b.expect("#1 Jan 1 to Feb 1, 20 JPY", "units on pro: 320 of 100, 20 over 20", "#2 Feb 5 to Mar 1, 7 JPY", "units on pro: 407 of 100, 7 over 7")
	all := b.list().Statements
	planetest.Same(b.t, "the movements", []string{movementText(all[1]), movementText(all[0]), all[0].Lines[0].GetPrepaid()},
		[]string{"0 + 500 = 200 + 0 + 300", "300 + 0 = 300 + 0 + 0", "300"})
}

func theSoonestToExpireGoesFirst(b books) {
	b.Create("acme", "wallet")
	b.buy("100", "lasting", "never")
	b.buy("100", "march", "2027-03-01 00:00")
	b.buy("100", "january", "2027-01-20 00:00")
	b.use("130")
	b.WorkAt("2027-01-21 00:00")
	b.hasCredits("300 = 130 + 0 + 170, debt 0, remaining 170")
	b.WorkAt("2027-03-01 02:00")
	b.hasCredits("300 = 130 + 70 + 100, debt 0, remaining 100")
	planetest.Same(b.t, "a month in which credits only expired", movementText(b.list().Statements[0]), "170 + 0 = 0 + 70 + 100")
}

func aLateReportDrawsOnWhatWasValid(b books) {
	b.Create("acme", "pro")
	secret := planetest.Must(b.Admin.CreateKey(b.t.Context(), &adminv1.CreateKeyRequest{Account: "acme"})).Secret
	b.buy("50", "old", "2027-01-10 12:30")
	late := b.Admit(use{Account: "acme", Amount: "160"})
	account, policyVersion := b.Known(secret)
	late.Reports[0].Tallies[0].AccountVersion, late.Reports[0].Tallies[0].PolicyVersion = account.Version, policyVersion
	b.WorkAt("2027-01-10 12:40")
	b.buy("500", "new", "never")
	b.hasCredits("550 = 0 + 50 + 500, debt 0, remaining 600")
	b.Report(late)
	b.hasCredits("550 = 50 + 0 + 500, debt 0, remaining 500")
	b.owes("10")
}

func theNextTopUpPaysDebt(b books) {
	b.Create("acme", "wallet")
	b.buy("100", "a", "never")
	b.use("130")
	b.WorkAt("2027-02-02 00:00")
	b.hasCredits("100 = 100 + 0 + 0, debt 30, remaining 0")
	b.buy("20", "b", "never")
	b.hasCredits("120 = 120 + 0 + 0, debt 10, remaining 0")
	b.buy("100", "c", "never")
	b.hasCredits("220 = 130 + 0 + 90, debt 0, remaining 90")
	b.WorkAt("2027-03-02 00:00")
	b.expect("#1 Jan 1 to Feb 1", "units on wallet: 130 of 0, 30 over", "#2 Feb 1 to Mar 1", "adjust Jan 1 units on wallet: 0 of 0, -30 over")
	planetest.Same(b.t, "February's movement", movementText(b.list().Statements[0]), "0 + 120 = 30 + 0 + 90")
}

func refundsAndUpgradesGiveCreditsBack(b books) {
	b.Create("acme", "pro")
	b.buy("200", "a", "never")
	b.use("350")
	planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-70", IdempotencyKey: "refund"}))
	b.owes("0")
	b.hasCredits("200 = 180 + 0 + 20, debt 0, remaining 20")
	b.update(&update{Plan: "large"})
	b.hasCredits("200 = 180 + 0 + 20, debt 0, remaining 740")
	b.update(&update{Reprice: true})
	b.hasCredits("200 = 0 + 0 + 200, debt 0, remaining 920")
}

func aRevokedLotLeavesDebt(b books) {
	b.Create("acme", "wallet")
	b.buy("100", "charged back", "2027-06-01 00:00")
	b.buy("30", "good", "never")
	b.use("40")
	b.WorkAt("2027-02-02 00:00")
	b.use("10")
	planetest.Must(b.Admin.RevokeGrant(b.t.Context(), &adminv1.RevokeGrantRequest{Account: "acme", IdempotencyKey: "charged back", Reason: "fraud"}))
	b.hasCredits("30 = 30 + 0 + 0, debt 20, remaining 0")
}

func internalUseSpendsNoCredits(b books) {
	b.Create("acme", "wallet")
	b.buy("100", "a", "never")
	b.Report(b.Admit(use{Account: "acme", Amount: "500", Key: b.key(&adminv1.CreateKeyRequest{Internal: true})}))
	b.hasCredits("100 = 0 + 0 + 100, debt 0, remaining 100")
}

func aQuotaThatNeverResetsKeepsWhatExpiredLotsPaid(b books) {
	b.Create("acme", "free")
	planetest.Must(b.tryBuy("life", "100", "a", "2027-01-20 00:00"))
	b.record(&adminv1.UsageEvent{Limit: "life", Amount: "60", IdempotencyKey: "1"})
	b.WorkAt("2027-01-21 00:00")
	planetest.Must(b.tryBuy("life", "50", "b", "never"))
	b.record(&adminv1.UsageEvent{Limit: "life", Amount: "20", IdempotencyKey: "2"})
	planetest.Must(b.Admin.Correct(b.t.Context(), &adminv1.CorrectRequest{Account: "acme", Limit: "life", Amount: "-5", Reason: "a slip", IdempotencyKey: "c"}))
	planetest.Same(b.t, "the credits", creditsText(b.standing().Limits[1]), "150 = 75 + 40 + 35, debt 0, remaining 35")
}

func refusal[T any](_ T, err error) error { return err }

func badLotsAreRefused(b books) {
	b.Create("acme", "wallet")
	b.buy("100", "a", "2027-01-11 00:00")
	b.refused(refusal(b.tryBuy("units", "1", "b", "2027-01-10 11:00")), "is not in the future")
	b.refused(refusal(b.tryBuy("units", "100", "a", "never")), "was used for a grant of 100 units: the expiry was 2027-01-11T00:00:00Z, and is now never")
	b.refused(refusal(b.tryBuy("units", "9000000000000", "c", "never")), "at most")
	b.WorkAt("2027-01-12 00:00")
	planetest.Same(b.t, "a repeat after the expiry", planetest.Must(b.tryBuy("units", "100", "a", "2027-01-11 00:00")).Repeated, true)
	b.hasCredits("100 = 0 + 100 + 0, debt 0, remaining 0")
	b.movePlan("seats")
	b.refused(refusal(b.tryBuy("units", "1", "d", "never")), "counts per key")
}

func tiersAreGraduated(b books) {
	b.start("tiered", "41000")
	b.owes("80.00")
	b.update(&update{Plan: "tiered-more"})
	b.use("50000")
	planetest.Same(b.t, "the price of the next unit", b.standing().Limits[0].UnitPrice, "1")
	b.WorkAt("2027-02-02 00:00")
	planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-25000", IdempotencyKey: "refund", Period: timestamppb.New(planetest.Time("2027-01-15 00:00"))}))
	b.WorkAt("2027-02-03 00:00")
	b.WorkAt("2027-03-02 00:00")
	b.expect(
		"#1 Jan 1 to Feb 1, 120.00 EUR",
		"units on tiered: 41000 of 1000, 40000 over 80.00",
		"units on tiered-more: 30000 of 61000, 10000 over 20.00",
		"units on tiered-more: 20000 of 0, 20000 over 20.00",
		"#2 Feb 1 to Mar 1, -30.00 EUR",
		"adjust Jan 1 units on tiered-more: -20000 of 0, -20000 over -20.00",
		"adjust Jan 1 units on tiered-more: -5000 of 0, -5000 over -10.00",
	)
}

func aNegotiatedPriceKeepsItsUnit(b books) {
	b.start("tiered", "2000")
	b.update(&update{Overrides: map[string]string{"units.price": "0.5"}})
	b.use("60000")
	b.owes("32.00")
	kept := b.update(&update{Plan: "large"}).Effect.KeptOverrides
	planetest.Same(b.t, "the override that stays", []string{kept[0].Limit, kept[0].Max, kept[0].PlanMax}, []string{"units.price", "0.5 EUR per 1000", "1 JPY per 1"})
	b.use("2000")
	b.owes("33.00")
	b.refused(refusal(b.tryUpdate(&update{Overrides: map[string]string{"units.price": "1 EURO"}})), "ISO 4217")
	b.refused(refusal(b.tryUpdate(&update{Plan: "free", Overrides: map[string]string{"units.price": "1"}})), "give the currency")
	exported := planetest.Must(b.Admin.ExportAccounts(b.t.Context(), &adminv1.ExportAccountsRequest{})).Accounts[0]
	planetest.Same(b.t, "the export", exported.Overrides, map[string]string{"units.price": "0.5 EUR per 1000"})
	kept = b.update(&update{Plan: "tiered"}).Effect.KeptOverrides
	planetest.Same(b.t, "the plan's tiers", kept[0].PlanMax, "2 EUR per 1000 up to 50000 over, then 1 EUR per 1000")
}

func aCeilingIsShownWithItsCost(b books) {
	shown := func() string {
		c := b.standing().Limits[0]
		return c.Ceiling + " for " + moneyText(c.OwedAtCeiling)
	}
	b.start("tiered", "1500")
	planetest.Same(b.t, "the plan's", shown(), "90000 for 139.00")
	b.buy("5000", "a", "never")
	b.use("2000")
	planetest.Same(b.t, "with credits", shown(), "95000 for 139.00")
	b.Pass(time.Minute) // The test's proxy speaks as the first release does, and must have gone.
	b.update(&update{Overrides: map[string]string{"units.ceiling": "11000"}})
	planetest.Same(b.t, "the account's", shown(), "16000 for 20.00")
	b.refused(refusal(b.tryUpdate(&update{Overrides: map[string]string{"units.ceiling": "999"}})), "below its maximum of 1000")
	b.refused(refusal(b.tryUpdate(&update{Overrides: map[string]string{"units": "12000"}})), "below its maximum of 12000")
	b.update(&update{Overrides: map[string]string{"units.ceiling": "unlimited"}})
	planetest.Same(b.t, "none", shown(), " for ")
}

func (b books) tryRecord(events ...*adminv1.UsageEvent) (*adminv1.RecordUsageResponse, error) {
	for _, e := range events {
		if e.Account = "acme"; e.Limit == "" {
			e.Limit = "units"
		}
	}
	return b.Admin.RecordUsage(b.t.Context(), &adminv1.RecordUsageRequest{Events: events})
}

func (b books) record(e *adminv1.UsageEvent) { planetest.Must(b.tryRecord(e)) }

func recordedUsageIsPricedAsOfItsTime(b books) {
	b.start("pro", "90")
	onPro := timestamppb.New(b.Now())
	b.Pass(time.Hour)
	b.update(&update{Plan: "large"})
	job := &adminv1.UsageEvent{Amount: "30", IdempotencyKey: "job", At: onPro, Dimensions: map[string]string{"queue": "slow"}}
	b.record(job)
	b.record(job)
	b.record(&adminv1.UsageEvent{Amount: "5", IdempotencyKey: "now"})
	b.owes("20")
	var rows []string
	history := planetest.Must(b.Admin.GetUsageHistory(b.t.Context(), &adminv1.GetUsageHistoryRequest{Account: "acme", By: []string{"hour", "route", "queue"}}))
	for _, row := range history.Rows {
		if row.Route == "(recorded)" {
			rows = append(rows, fmt.Sprint(row.Start.AsTime().Hour(), "h ", row.Dimensions["queue"], " ", row.Used))
		}
	}
	planetest.Same(b.t, "the history", strings.Join(rows, ", "), "12h slow 30, 13h  5")

	b.WorkAt("2027-02-02 00:00")
	b.record(&adminv1.UsageEvent{Amount: "7", IdempotencyKey: "very late", At: onPro})
	planetest.Same(b.t, "the adjustment", moneyText(b.list().Drafts[0].Totals), "7")
}

func badUsageIsNotRecorded(b books) {
	b.Create("acme", "pro")
	good := func() *adminv1.UsageEvent { return &adminv1.UsageEvent{Amount: "1", IdempotencyKey: "good"} }
	for mention, bad := range map[string]*adminv1.UsageEvent{
		"event 1: the amount must be above zero":      {Amount: "-1", IdempotencyKey: "bad"},
		"event 1: the amount, \"ten\"":                {Amount: "ten", IdempotencyKey: "bad"},
		"the idempotency key is missing":              {Amount: "1"},
		"other usage: the amount was 1, and is now 2": {Amount: "2", IdempotencyKey: "good"},
		"is in the future":                            {Amount: "1", IdempotencyKey: "bad", At: timestamppb.New(b.Now().Add(time.Hour))},
		"so old a period":                             {Amount: "1", IdempotencyKey: "bad", At: timestamppb.New(time.Unix(0, 0))},
		"ended before account \"acme\" began":         {Amount: "1", IdempotencyKey: "bad", At: timestamppb.New(planetest.Time("2026-12-31 23:59"))},
		"unknown limit":                               {Amount: "1", IdempotencyKey: "bad", Limit: "unit"},
		"has no key":                                  {Amount: "1", IdempotencyKey: "bad", KeyId: "key_0123456789abcdef"},
	} {
		b.refused(refusal(b.tryRecord(good(), bad)), mention)
	}
	planetest.Same(b.t, "the usage", b.standing().Limits[0].Used, "0")
	planetest.Same(b.t, "the good event alone", planetest.Must(b.tryRecord(good())).Recorded, 1)
	b.record(&adminv1.UsageEvent{Amount: "1", IdempotencyKey: "in the first period", At: timestamppb.New(planetest.Time("2027-01-01 00:00"))})
	planetest.Must(b.Admin.CreateAccount(b.t.Context(), &adminv1.CreateAccountRequest{Id: "moved", Plan: "pro", Anchor: timestamppb.New(planetest.Time("2026-10-05 00:00"))}))
	recordAt := func(at string) error {
		event := &adminv1.UsageEvent{Account: "moved", Limit: "units", Amount: "1", IdempotencyKey: at, At: timestamppb.New(planetest.Time(at))}
		return refusal(b.Admin.RecordUsage(b.t.Context(), &adminv1.RecordUsageRequest{Events: []*adminv1.UsageEvent{event}}))
	}
	planetest.Check(b.t, recordAt("2026-10-05 00:00"))
	b.refused(recordAt("2026-09-30 00:00"), "began, at 2026-10-05")
}

func aPriceWithACurrencyNeedsItsUnit(b books) {
	const advice = `write "4 USD per 1000" as the plan counts, or "4 USD per 1" for each unit`
	price := map[string]string{"units.price": "4 USD"}
	b.Create("acme", "tiered")
	b.refused(refusal(b.tryUpdate(&update{Overrides: price})), advice)
	records := []*adminv1.AccountRecord{{Id: "acme", Overrides: price}}
	b.refused(refusal(b.Admin.ImportAccounts(b.t.Context(), &adminv1.ImportAccountsRequest{Accounts: records})), advice)
}

func statementsOpenAtTheLastClosingBalance(b books) {
	b.Create("acme", "wallet")
	b.buy("100", "a", "2028-01-01 00:00")
	b.buy("100", "b", "never")
	b.use("80")
	b.WorkAt("2027-02-02 00:00")
	revoke := func(lot string) {
		planetest.Must(b.Admin.RevokeGrant(b.t.Context(), &adminv1.RevokeGrantRequest{Account: "acme", IdempotencyKey: lot, Reason: "fraud"}))
	}
	revoke("b")
	planetest.Same(b.t, "the draft", movementText(b.list().Drafts[0]), "120 + 0 + -100 = 0 + 0 + 20")
	b.WorkAt("2027-03-02 00:00")
	planetest.Must(b.correct(&adminv1.CorrectRequest{Amount: "-30", IdempotencyKey: "refund", Period: timestamppb.New(planetest.Time("2027-01-15 00:00"))}))
	b.WorkAt("2027-03-03 00:00")
	b.WorkAt("2027-04-02 00:00")
	revoke("a")
	b.WorkAt("2027-05-02 00:00")
	var movements []string
	for _, statement := range b.list().Statements {
		movements = append(movements, movementText(statement))
	}
	planetest.Same(b.t, "the movements", movements, []string{
		"50 + 0 + -50 = 0 + 0 + 0", "20 + 0 + 30 = 0 + 0 + 50", "120 + 0 + -100 = 0 + 0 + 20", "0 + 200 = 80 + 0 + 120",
	})
}
