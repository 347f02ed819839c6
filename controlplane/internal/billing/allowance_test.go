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

const allowancePolicy = `
version: 1
limits: {units: {quota: month}}
plans:
  free:    {units: 100}
  capped:  {units: 2000}
  bundle:  {units: {max: 2000, cap: prepaid}}
  pro:     {units: {max: 100, cap: soft, ceiling: 1000, overage: {price: 1, currency: JPY}}}
  big:     {units: {max: 2000, cap: soft, overage: {price: 1, currency: JPY}}}
  seats:   {extends: pro, units: {per: key}}
  benches: {extends: seats, units: {max: 2000, ceiling: 2500}}
routes: {default: {charge: {units: 1}}}
`

func TestAllowances(t *testing.T) {
	runEach(t, allowancePolicy,
		spentCreditsAddNothingAfterAnUpgrade,
		aCeilingCountsOverageUnderAnyTerms,
		eachKeysCeilingCountsItsOwnOverage,
		aLotAddsOnlyItsAmount,
		aCeilingBelowTheMaximumIsImported,
	)
}

func (b books) spend(units string) {
	b.Pass(time.Minute)
	b.record(&adminv1.UsageEvent{Amount: units, IdempotencyKey: b.Now().String()})
}

// stands requires the figures of the account's counter, with its ceiling if it has one.
func (b books) stands(want string) {
	b.t.Helper()
	c := b.standing().Limits[0]
	got := fmt.Sprintf("%s of %s, %s remain, %s over", c.Used, c.Included, c.Remaining, c.Overage)
	if c.Ceiling != "" {
		got += fmt.Sprintf(", stops at %s for %s", c.Ceiling, moneyText(c.OwedAtCeiling))
	}
	planetest.Same(b.t, "the counter", got, want)
}

func ceiling(at string) map[string]string { return map[string]string{"units.ceiling": at} }

func spentCreditsAddNothingAfterAnUpgrade(b books) {
	b.Create("acme", "pro")
	b.buy("200", "a", "never")
	b.spend("300")
	b.stands("300 of 300, 0 remain, 0 over, stops at 1200 for 900")
	for _, plan := range []string{"capped", "bundle"} {
		b.update(&update{Plan: plan})
		b.stands("300 of 2000, 1700 remain, 0 over")
	}
	b.update(&update{Plan: "big", Overrides: ceiling("2000")})
	b.stands("300 of 2000, 1700 remain, 0 over, stops at 2000 for 0")
	b.spend("1700")
	b.stands("2000 of 2000, 0 remain, 0 over, stops at 2000 for 0")
	b.spend("200")
	b.stands("2200 of 2000, 0 remain, 200 over, stops at 2000 for 200")
	b.update(&update{Plan: "pro", UnsetOverrides: []string{"units.ceiling"}})
	b.stands("2200 of 300, 0 remain, 200 over, stops at 2900 for 900")
}

func aCeilingCountsOverageUnderAnyTerms(b books) {
	b.Create("acme", "pro")
	b.spend("400")
	onPro := timestamppb.New(b.Now())
	b.Pass(time.Minute)
	b.update(&update{Plan: "big", Overrides: ceiling("2500")})
	b.spend("100")
	b.stands("500 of 2000, 1500 remain, 300 over, stops at 2200 for 500")
	b.record(&adminv1.UsageEvent{Amount: "50", IdempotencyKey: "late", At: onPro})
	b.stands("550 of 2000, 1450 remain, 350 over, stops at 2150 for 500")
	b.update(&update{Overrides: ceiling("2100")})
	b.stands("550 of 2000, 1450 remain, 350 over, stops at 2000 for 350")
	b.spend("1450")
	b.stands("2000 of 2000, 0 remain, 350 over, stops at 2000 for 350")
	b.UsePolicy(strings.Replace(allowancePolicy, "big:     {units: {max: 2000", "big:     {units: {max: 1000", 1))
	b.stands("2000 of 1000, 0 remain, 350 over, stops at 2750 for 1100")
}

func eachKeysCeilingCountsItsOwnOverage(b books) {
	b.Create("acme", "seats")
	keys := map[string]string{}
	for _, units := range []string{"50", "400"} {
		key := planetest.Must(b.Admin.CreateKey(b.t.Context(), &adminv1.CreateKeyRequest{Account: "acme"})).Key.Id
		b.record(&adminv1.UsageEvent{Amount: units, IdempotencyKey: units, KeyId: key})
		keys[key] = units
	}
	ceilings := map[string]string{}
	for _, c := range b.update(&update{Plan: "benches"}).Effect.LimitsAfter {
		if c.KeyId != "" {
			ceilings[keys[c.KeyId]] = c.Ceiling
		}
	}
	planetest.Same(b.t, "the ceilings by use", ceilings, map[string]string{"50": "2500", "400": "2200"})
}

func aLotAddsOnlyItsAmount(b books) {
	b.Create("acme", "pro")
	b.spend("1300")
	b.buy("200", "a", "never")
	b.stands("1300 of 300, 200 remain, 1200 over, stops at 1500 for 1200")
	b.spend("200")
	b.stands("1500 of 300, 0 remain, 1200 over, stops at 1500 for 1200")

	b.WorkAt("2027-02-02 00:00")
	beforeTheLot := timestamppb.New(b.Now())
	b.Pass(time.Hour)
	b.buy("100", "b", "2027-02-20 00:00")
	b.record(&adminv1.UsageEvent{Amount: "130", IdempotencyKey: "late", At: beforeTheLot})
	b.stands("130 of 200, 100 remain, 30 over, stops at 1100 for 900")

	b.WorkAt("2027-03-02 00:00")
	b.update(&update{Plan: "free"})
	b.buy("50", "c", "never")
	b.spend("190")
	b.buy("50", "d", "never")
	b.stands("190 of 200, 50 remain, 0 over")
	b.spend("50")
	b.stands("240 of 200, 0 remain, 0 over")
}

func aCeilingBelowTheMaximumIsImported(b books) {
	b.Create("acme", "pro")
	b.update(&update{Overrides: ceiling("500")})
	b.update(&update{Plan: "big"})
	exported := planetest.Must(b.Admin.ExportAccounts(b.t.Context(), &adminv1.ExportAccountsRequest{})).Accounts
	exported = append(exported, &adminv1.AccountRecord{Id: "copy", Plan: "big", Overrides: exported[0].Overrides})
	imported := planetest.Must(b.Admin.ImportAccounts(b.t.Context(), &adminv1.ImportAccountsRequest{Accounts: exported}))
	planetest.Same(b.t, "the accounts created", imported.AccountsCreated, 1)
}
