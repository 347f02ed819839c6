package admin_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const detailsPolicy = `
version: 1
limits: {units: {quota: month}}
plans: {free: {units: 100}, pro: {units: 1000}}
`

func TestDetailsStayOutOfProxies(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		p := planetest.Start(t, detailsPolicy, server.Options{Database: fresh(t)})
		planetest.Must(p.Admin.CreateAccount(t.Context(), &adminv1.CreateAccountRequest{
			Id: "acme", Plan: "free", StripeCustomerId: "cus_1", Metadata: map[string]string{"crm": "private-7", "tier": "gold"},
		}))
		secret := planetest.Must(p.Admin.CreateKey(t.Context(), &adminv1.CreateKeyRequest{Account: "acme"})).Secret
		first, _ := p.Known(secret)
		leaves := func(what, want string, newVersions int64) {
			t.Helper()
			account := planetest.Must(p.Admin.GetAccount(t.Context(), &adminv1.GetAccountRequest{Id: "acme"})).Account
			planetest.Same(t, what, fmt.Sprint(account.StripeCustomerId, account.Metadata), want)
			known, _ := p.Known(secret)
			planetest.Same(t, what+": new versions", known.Version-first.Version, newVersions)
			if encoded := string(planetest.Must(known.MarshalVT())); strings.Contains(encoded, "private") || strings.Contains(encoded, "cus_") {
				t.Errorf("%s: a proxy is told %q", what, encoded)
			}
		}
		update := func(request *adminv1.UpdateAccountRequest) {
			request.Id = "acme"
			planetest.Must(p.Admin.UpdateAccount(t.Context(), request))
		}
		load := func(record *adminv1.AccountRecord) int32 {
			record.Id = "acme"
			return planetest.Must(p.Admin.ImportAccounts(t.Context(), &adminv1.ImportAccountsRequest{Accounts: []*adminv1.AccountRecord{record}})).AccountsUpdated
		}

		update(&adminv1.UpdateAccountRequest{StripeCustomerId: new("cus_2"), Metadata: map[string]string{"crm": "private-8"}, UnsetMetadata: []string{"tier"}})
		leaves("an update", "cus_2map[crm:private-8]", 0)
		event := planetest.Must(p.Admin.ListAuditEvents(t.Context(), &adminv1.ListAuditEventsRequest{})).Events[0]
		planetest.Same(t, "the audit log", event.Detail, `metadata crm: "private-7" -> "private-8"; metadata tier: "gold" -> unset; stripe customer: cus_1 -> cus_2`)
		update(&adminv1.UpdateAccountRequest{StripeCustomerId: new("cus_9"), DryRun: true})
		leaves("a dry run", "cus_2map[crm:private-8]", 0)

		record := &adminv1.AccountRecord{Metadata: map[string]string{"seats": "3"}}
		planetest.Same(t, "updated by an import and by its repeat", []int32{load(record), load(record)}, []int32{1, 0})
		leaves("an import", "cus_2map[crm:private-8 seats:3]", 0)
		load(&adminv1.AccountRecord{StripeCustomerId: "cus_3", Used: map[string]string{"units": "5"}})
		leaves("an import with usage", "cus_3map[crm:private-8 seats:3]", 1)
		update(&adminv1.UpdateAccountRequest{Plan: "pro", UnsetMetadata: []string{"crm"}})
		leaves("a change of plan", "cus_3map[seats:3]", 2)

		update(&adminv1.UpdateAccountRequest{StripeCustomerId: new(""), UnsetMetadata: []string{"seats"}, AtPeriodEnd: true})
		leaves("a change that waits", "cus_3map[seats:3]", 2)
		p.WorkAt("2027-02-01 00:00")
		leaves("a scheduled change", "map[]", 2)
	})
}

func TestBadDetails(t *testing.T) {
	p := planetest.Start(t, detailsPolicy, server.Options{})
	p.Create("acme", "free")
	entries := func(count, valueBytes int) map[string]string {
		metadata := map[string]string{}
		for i := range count {
			metadata[fmt.Sprint(i)] = strings.Repeat("x", valueBytes)
		}
		return metadata
	}
	for mention, request := range map[string]*adminv1.UpdateAccountRequest{
		`is "cus_" and`:             {StripeCustomerId: new("sk_live_pasted")},
		"51 entries":                {Metadata: entries(51, 1)},
		"513 bytes":                 {Metadata: entries(1, 513)},
		"the most is 4096":          {Metadata: entries(8, 512)},
		"65 bytes":                  {Metadata: map[string]string{strings.Repeat("n", 65): "x"}},
		"name is missing":           {Metadata: map[string]string{"": "x"}},
		`metadata "crm" is missing`: {Metadata: map[string]string{"crm": ""}},
		"control character":         {Metadata: map[string]string{"crm": "a\x00"}},
		"ends with a space":         {Metadata: map[string]string{"crm ": "x"}},
		"both set and unset":        {Metadata: entries(1, 1), UnsetMetadata: []string{"0"}},
	} {
		request.Id = "acme"
		if _, err := p.Admin.UpdateAccount(t.Context(), request); !strings.Contains(fmt.Sprint(err), mention) || strings.Contains(err.Error(), "pasted") {
			t.Errorf("got %v, want a refusal that mentions %q", err, mention)
		}
	}
}
