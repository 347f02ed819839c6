package callers

import (
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func (r *rig) credits(t *testing.T) {
	account := r.plane.NewAccount(t, "free")
	client, endsAt := r.proxy.Client(account), r.plane.Clock.Now().Add(time.Hour)
	refused := client.Want(t, 402, "GET /wallet", "")
	want(t, "the refusal", gjson.Get(refused.Body, "code").Str+refused.Header.Get("Retry-After"), "out_of_credit")

	r.allot(t, "grant", account.ID, "wallet", "--amount", "5", "--reason", "an order", "--expires", "never")
	statuses(t, client, "GET /wallet", "", 200, 200, 402)
	r.allot(t, "grant", account.ID, "wallet", "--amount", "100", "--reason", "a trial", "--expires", endsAt.Format(time.RFC3339))
	statuses(t, client, "GET /wallet", "", 200)
	shown := func() string {
		return gjson.Get(client.Want(t, 200, "GET /usage", "").Body, `limits.#(name=="wallet").[cap,used,remaining,credits]`).Raw
	}
	want(t, "the usage endpoint", shown(), `["prepaid",6,99,{"bought":105,"used":6,"expired":0,"left":99,"debt":0}]`)

	r.plane.AwaitUsed(t, account.ID, "wallet", "6")
	r.plane.Clock.Set(endsAt.Add(time.Second))
	r.allot(t, "record", account.ID, "wallet", "--amount", "4", "--idempotency-key", "job")
	statuses(t, client, "GET /wallet", "", 402)
	// The endpoint asks for usage from elsewhere every two seconds.
	harness.Eventually(t, func() error {
		return harness.Equal("the usage endpoint after the expiry", shown(), `["prepaid",10,0,{"bought":105,"used":7,"expired":98,"left":0,"debt":3}]`)
	})
}

func (r *rig) ceiling(t *testing.T) {
	account := r.plane.NewAccount(t, "free")
	client := r.proxy.Client(account)
	statuses(t, client, "GET /roofed", "", 200, 200, 200)
	want(t, "the refusal", gjson.Get(client.Want(t, 429, "GET /roofed", "").Body, "[code,detail]").Raw,
		`["ceiling_reached","This request would exceed the roofed ceiling of 3."]`)
	r.allot(t, "account", "update", account.ID, "--set", "roofed.ceiling=4")
	statuses(t, client, "GET /roofed", "", 200, 429)
	r.allot(t, "grant", account.ID, "roofed", "--amount", "2", "--reason", "an order", "--expires", "never")
	statuses(t, client, "GET /roofed", "", 200, 200, 429)
	want(t, "the ceiling at the usage endpoint", gjson.Get(client.Want(t, 200, "GET /usage", "").Body, `limits.#(name=="roofed").ceiling`).Raw, "6")
	r.awaitShown(t, `limits.#(name=="roofed").[used,owed.0.amount,owedAtCeiling.0.amount]`, `["6","3.00","3.00"]`, "usage", account.ID)
}
