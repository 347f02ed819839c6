package alerts_test

import (
	"slices"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const moneyPolicy = `
version: 1
limits: {units: {quota: month}}
plans:
  small:   {units: 100}
  large:   {units: 1000}
  wallet:  {units: {max: 0, cap: prepaid}}
  metered: {units: {max: 0, cap: soft, overage: {price: 1, currency: USD}}}
  roofed:  {units: {max: 0, cap: soft, ceiling: 50}}
  higher:  {extends: roofed, units: {ceiling: 500}}
routes: {default: {charge: {units: 1}}}
`

// watcher is an account on a control plane, and its seller's endpoint.
type watcher struct {
	*planetest.Plane
	t        *testing.T
	receiver *receiver
}

func TestAlertsOfMoney(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		for plan, check := range map[string]func(watcher){"small": quotaAlerts, "wallet": creditAlerts, "metered": owedAlerts, "roofed": ceilingAlerts} {
			t.Run(plan, func(t *testing.T) {
				r := newReceiver(t)
				p := planetest.Start(t, moneyPolicy, server.Options{Database: fresh(t), WebhookURL: r.URL, WebhookSecret: secret})
				p.Create("acme", plan)
				check(watcher{p, t, r})
			})
		}
	})
}

// hears requires some fields of the webhooks of one type that have come since it was last called.
func (w watcher) hears(eventType, fields string, want ...string) {
	w.t.Helper()
	w.Pass(3 * time.Second)
	w.Work()
	w.Work()
	var got []string
	_, bodies := w.receiver.take()
	for _, body := range bodies {
		if gjson.Get(body, "type").Str == eventType {
			got = append(got, gjson.Get(body, "data.["+fields+"]").Raw)
		}
	}
	slices.Sort(got)
	planetest.Same(w.t, eventType, got, want)
}

func (w watcher) move(plan string) {
	planetest.Must(w.Admin.UpdateAccount(w.t.Context(), &adminv1.UpdateAccountRequest{Id: "acme", Plan: plan}))
}

func (w watcher) grant(units string, life time.Duration) {
	request := &adminv1.GrantRequest{Account: "acme", Limit: "units", Amount: units, Reason: "an order", IdempotencyKey: "order-" + units}
	if life != 0 {
		request.ExpiresAt = timestamppb.New(w.Now().Add(life))
	}
	planetest.Must(w.Admin.Grant(w.t.Context(), request))
}

func quotaAlerts(w watcher) {
	w.Use("acme", "80")
	w.hears("quota.threshold", "percent,included", `[80,"100"]`)
	w.move("large")
	w.Use("acme", "720")
	w.hears("quota.threshold", "percent,included", `[80,"1000"]`)
	// The second crossing comes before the first has been taken for delivery.
	w.grant("1000", 0)
	w.Use("acme", "800")
	w.grant("2000", 0)
	w.Use("acme", "1600")
	w.hears("quota.threshold", "percent,included", `[80,"2000"]`, `[80,"4000"]`)
}

func creditAlerts(w watcher) {
	const day = 24 * time.Hour
	w.grant("100", 100*day)
	w.Use("acme", "79")
	w.hears("credits.low", "percent")
	w.Use("acme", "1")
	w.Use("acme", "1")
	w.hears("credits.low", "percent,left", `[20,"20"]`)
	w.Use("acme", "24")
	w.hears("credits.low", "percent,left,debt", `[0,"0","5"]`)
	w.grant("205", 10*day)
	w.Use("acme", "160")
	w.hears("credits.low", "percent,left", `[20,"40"]`)

	w.Pass(3*day - time.Minute)
	w.hears("credits.expiring", "grant")
	w.Pass(time.Minute)
	w.hears("credits.expiring", "grant,left", `["order-205","40"]`)
	w.hears("credits.expiring", "grant")
	w.Pass(7 * day)
	w.hears("credits.low", "percent,left", `[0,"0"]`)

	w.grant("1000", 100*day)
	w.grant("5", 100*day)
	w.Use("acme", "900")
	w.hears("credits.low", "percent,left", `[20,"105"]`)
	w.Use("acme", "105")
	w.hears("credits.low", "percent,left", `[0,"0"]`)
	w.grant("70", 100*day)
	planetest.Must(w.Admin.RevokeGrant(w.t.Context(), &adminv1.RevokeGrantRequest{Account: "acme", IdempotencyKey: "order-70", Reason: "a chargeback"}))
	w.hears("credits.low", "percent,left", `[0,"0"]`, `[20,"0"]`)
}

func owedAlerts(w watcher) {
	const fields = "threshold,owed,currency"
	w.Use("acme", "99")
	w.hears("owed.threshold", fields)
	w.Use("acme", "1000")
	w.hears("owed.threshold", fields, `["100","1099.00","USD"]`, `["1000","1099.00","USD"]`)
	w.Use("acme", "1")
	w.hears("owed.threshold", fields)
	w.grant("500", 0)
	w.hears("owed.threshold", fields)
	w.Use("acme", "400")
	w.hears("owed.threshold", fields, `["1000","1000.00","USD"]`)
	w.SetTime("2027-02-03 00:00")
	w.Use("acme", "100")
	w.hears("owed.threshold", fields, `["100","100.00","USD"]`)
}

func ceilingAlerts(w watcher) {
	w.Use("acme", "40")
	w.Use("acme", "1")
	w.hears("ceiling.threshold", "percent,used,ceiling", `[80,"40","50"]`)
	w.move("higher")
	w.Use("acme", "459")
	w.hears("ceiling.threshold", "percent,ceiling", `[100,"500"]`, `[80,"500"]`)
}
