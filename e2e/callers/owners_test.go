package callers

import (
	"strings"
	"testing"
)

func (r *rig) globalLimit(t *testing.T) {
	one, other := r.plane.NewAccount(t, "free"), r.plane.NewAccount(t, "free")
	headers := r.proxy.Client(one).Want(t, 200, "GET /shared", "").Header
	want(t, "whether a customer is shown others' traffic", strings.Contains(headers.Get("RateLimit"), "budget"), false)
	statuses(t, r.stranger(), "GET /shared", "", 200)
	statuses(t, r.proxy.Client(other), "GET /shared", "", 200, 429)
	statuses(t, r.stranger(), "GET /shared", "", 429)
	statuses(t, r.proxy.Client(other), "GET /call", "", 200)
	r.plane.AwaitUsed(t, other.ID, "calls", "2")
	r.awaitShown(t, "limits.0.used", `"3"`, "global")
}

func (r *rig) valuesOfAHeader(t *testing.T) {
	account := r.plane.NewAccount(t, "free", "calls=9")
	client := r.proxy.Client(account)
	statuses(t, client, "GET /user", "X-User: ann", 200, 200, 429)
	statuses(t, client, "GET /user", "X-User: <b>=é", 200)
	statuses(t, client, "GET /user", "", 200, 200)
	statuses(t, client, "GET /user", "X-User:", 429)
	for _, unfit := range []string{strings.Repeat("x", 129), "a\u0085b", "a\xffb"} {
		statuses(t, client, "GET /user", "X-User: "+unfit, 400)
	}
	statuses(t, r.proxy.Client(r.plane.NewAccount(t, "free")), "GET /user", "X-User: ann", 200)

	r.allot(t, "account", "update", account.ID, "--set", "user[ann]=3", "--set", "user[<b>=é]=1")
	statuses(t, client, "GET /user", "X-User: ann", 200, 429)
	statuses(t, client, "GET /user", "X-User: <b>=é", 429)
	statuses(t, client, "GET /user", "X-User: fourth", 200)
	fifth := client.Want(t, 429, "GET /user", "", "X-User: fifth")
	want(t, "whether it says why", strings.Contains(fifth.Body, "4 different values") && strings.Contains(fifth.Header.Get("RateLimit"), `"user";r=0`), true)

	// The account's own cap refuses this value's next call, which must then cost the value nothing.
	statuses(t, client, "GET /call", "", 200, 200)
	statuses(t, client, "GET /user", "X-User: fourth", 429)
	r.plane.AwaitUsed(t, account.ID, "calls", "9")
	r.awaitShown(t, "values.#.counter.used", `["3","2","1","1"]`, "values", account.ID, "user")
	r.awaitShown(t, "drafts.#.lines.#.limit", `[["calls"]]`, "statements", account.ID)
}

func (r *rig) anUnlimitedValue(t *testing.T) {
	account := r.plane.NewAccount(t, "free", "user[boss]=unlimited")
	statuses(t, r.proxy.Client(account), "GET /user", "X-User: boss", 200, 200, 200)
	r.awaitShown(t, "values.#.counter.used", `["3"]`, "values", account.ID, "user")
	r.awaitShown(t, `effect.limitsAfter.#(name=="user[boss]").[used,max]`, `["3","2"]`, "account", "update", account.ID, "--unset", "user[boss]", "--dry-run")
}

func (r *rig) valuesOfABodyAndALabel(t *testing.T) {
	account := r.plane.NewAccount(t, "free")
	client := r.proxy.Client(account)
	for _, model := range []string{`"small"`, "4"} {
		for _, status := range []int{200, 200, 429} {
			client.Want(t, status, "POST /model", `{"model": `+model+`}`, "Content-Type: application/json")
		}
	}
	client.Want(t, 400, "POST /model", `{"model": ["small"]}`, "Content-Type: application/json")
	r.awaitShown(t, "values.#.[value,counter.used]", `[["4","6"],["small","6"]]`, "values", account.ID, "model")

	for _, c := range []struct {
		team   string
		status int
	}{{"red", 200}, {"red", 200}, {"red", 429}, {"blue", 200}} {
		account.Key = r.allot(t, "key", "create", account.ID, "--label", "team="+c.team).Get("secret").Str
		statuses(t, r.proxy.Client(account), "GET /team", "", c.status)
	}
}

func (r *rig) valuesInShadowMode(t *testing.T) {
	account := r.plane.NewAccount(t, "free")
	statuses(t, r.proxy.Client(account), "GET /watched?user=ann", "", 200, 200, 200)
	r.awaitShown(t, "values.#.counter.used", `["3"]`, "values", account.ID, "watched")
	r.awaitShown(t, `rows.#(limit=="watched").shadowRefusals`, `"2"`, "history", account.ID)
	r.awaitShown(t, "drafts.#.lines.#.limit", `[["calls"]]`, "statements", account.ID)
}
