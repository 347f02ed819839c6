package billing_test

import (
	"fmt"
	"path"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// priceList is the policy of the example in docs/billing.md.
const priceList = `
version: 1
limits:
  units: {quota: 30d, from: anchor}
  daily: {quota: day, max: 5}
plans:
  free:  {units: 1000}
  pro:   {units: {max: 10_000, cap: soft, overage: {price: 1, per: 1000, currency: USD}}}
  scale: {units: {max: 100_000, cap: soft, overage: {price: 0.50, per: 1000, currency: USD}}}
  open:  {units: unlimited}
routes:
  default: {charge: {units: 1, daily: 1}}
`

type update = adminv1.UpdateAccountRequest

// runEach runs each check on both databases, under its function's name.
func runEach(t *testing.T, policy string, checks ...func(books)) {
	t.Helper()
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		for _, check := range checks {
			t.Run(path.Ext(runtime.FuncForPC(reflect.ValueOf(check).Pointer()).Name())[1:], func(t *testing.T) {
				check(books{planetest.Start(t, policy, server.Options{Database: fresh(t)}), t})
			})
		}
	})
}

// start puts acme on a plan, and has it use some units.
func (b books) start(plan, units string) {
	b.Create("acme", plan)
	b.use(units)
}

func (b books) use(units string) {
	b.Pass(time.Minute)
	b.Use("acme", units)
	b.Pass(time.Minute)
}

func (b books) tryUpdate(request *update) (*adminv1.UpdateAccountResponse, error) {
	request.Id = "acme"
	return b.Admin.UpdateAccount(b.t.Context(), request)
}

func (b books) update(request *update) *adminv1.UpdateAccountResponse {
	return planetest.Must(b.tryUpdate(request))
}

func (b books) standing() *adminv1.GetUsageResponse {
	return planetest.Must(b.Admin.GetUsage(b.t.Context(), &adminv1.GetUsageRequest{Account: "acme"}))
}

func (b books) grant(units, idempotencyKey string) {
	planetest.Must(b.Admin.Grant(b.t.Context(), &adminv1.GrantRequest{
		Account: "acme", Limit: "units", Amount: units, Reason: "goodwill", IdempotencyKey: idempotencyKey,
	}))
}

func moneyText(amounts []*adminv1.Money) string {
	var texts []string
	for _, m := range amounts {
		texts = append(texts, m.Amount)
	}
	return strings.Join(texts, " + ")
}

// owes requires one draft, and that it and the account's usage show the same amount of dollars.
func (b books) owes(want string) {
	b.t.Helper()
	statements := b.list()
	if len(statements.Drafts) != 1 || len(statements.Statements) != 0 {
		b.t.Fatalf("want one draft, and got\n%s\n%s", describe(statements.Statements), describe(statements.Drafts))
	}
	planetest.Same(b.t, "the draft and the usage", []string{moneyText(statements.Drafts[0].Totals), moneyText(b.standing().Owed)}, []string{want, want})
}

func (b books) refused(err error, mention string) {
	b.t.Helper()
	if !strings.Contains(fmt.Sprint(err), mention) {
		b.t.Errorf("got %v, want a refusal that mentions %q", err, mention)
	}
}
