package callers

import (
	"encoding/base64"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func (r *rig) keyPlaces(t *testing.T) {
	account, client := r.plane.NewAccount(t, "free"), r.stranger()
	key := account.Key
	want(t, "whether the key has the seller's prefix", strings.HasPrefix(key, "sk_live_"), true)
	basic := func(pair string) string {
		return "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte(pair))
	}
	places := []struct{ line, header, upstreamTarget string }{
		{"GET /call", "Authorization: Bearer " + key, "/call"},
		{"GET /call", "Authorization: Token " + key, "/call"},
		{"GET /call", "Authorization: apikey " + key, "/call"},
		{"GET /call", basic(key + ":"), "/call"},
		{"GET /call", basic("api:" + key), "/call"},
		{"GET /call", "X-API-Key: " + key, "/call"},
		{"GET /call", "Api-Key: " + key, "/call"},
		{"GET /call?a=1&api_key=" + key, "Accept: */*", "/call?a=1"},
		{"GET /v2/" + key + "?a=1", "Accept: */*", "/v2/-?a=1"},
		{"GET /v2/%73" + key[1:], "Accept: */*", "/v2/-"},
	}
	for _, place := range places {
		seen := gjson.Parse(client.Want(t, 200, place.line, "", place.header).Body)
		want(t, "the upstream's target", seen.Get("target").Str, place.upstreamTarget)
		want(t, "the upstream's credentials", seen.Get("[header.Authorization,header.X-Api-Key,header.Api-Key]").Raw, "[]")
		want(t, "the upstream's account", seen.Get("header.X-Allot-Account.0").Str, account.ID)
	}
	client.Want(t, 401, "GET /call", "", "Authorization: Digest "+key)
	client.Want(t, 400, "GET /v2/"+key, "", "Api-Key: another")
	client.Want(t, 404, "GET /v3/"+key, "")
	client.Want(t, 401, "GET /files/"+key+".json", "")
	// A key from another gateway has no prefix to know it by.
	imported := "imported-" + key[len(key)-20:]
	preflight := client.Want(t, 200, "OPTIONS /v2/"+imported, "", "Origin: https://app.example", "Access-Control-Request-Method: GET")
	want(t, "the target of a preflight", gjson.Get(preflight.Body, "target").Str, "/v2/-")
	client.Want(t, 404, "POST /v2/"+imported+"/typo", "")
	client.Want(t, 404, "GET /v2/"+key+"/last", "")
	r.plane.AwaitUsed(t, account.ID, "calls", strconv.Itoa(len(places)))

	harness.Eventually(t, func() error {
		return harness.Equal("whether the last call is logged", strings.Contains(r.proxy.AccessLog(t), "/v2/-/last"), true)
	})
	records := r.proxy.AccessLog(t) + r.proxy.Log(t) + r.plane.Allot(t, "history", account.ID, "--by", "route")
	want(t, "whether a log or the history has the key", strings.Contains(records, key[len(key)-20:]), false)
	r.awaitShown(t, `keys.#(lastUsedAt%"2*").id`, strconv.Quote(account.KeyID), "key", "list", account.ID)
}

func (r *rig) optionalAccess(t *testing.T) {
	account := r.plane.NewAccount(t, "free")
	statuses(t, r.stranger(), "GET /open", "Authorization: Bearer wrong", 401, 401, 401)
	statuses(t, r.proxy.Client(account), "GET /open", "", 200, 200, 200)
	seen := r.stranger().Want(t, 200, "GET /open", "", "X-Allot-Account: "+account.ID).Body
	want(t, "whether a stranger can name an account", strings.Contains(seen, account.ID), false)
	statuses(t, r.stranger(), "GET /open", "", 200, 429)
	statuses(t, r.proxy.Client(account), "GET /open", "", 200)
	r.plane.AwaitUsed(t, account.ID, "calls", "4")
}

func (r *rig) rotation(t *testing.T) {
	first := r.plane.NewAccount(t, "free")
	statuses(t, r.proxy.Client(first), "GET /keyed", "", 200)
	second := first
	second.Key = r.allot(t, "key", "rotate", first.KeyID, "--grace", "1h").Get("secret").Str
	statuses(t, r.proxy.Client(second), "GET /keyed", "", 200)
	statuses(t, r.proxy.Client(first), "GET /keyed", "", 200, 429)
	statuses(t, r.proxy.Client(second), "GET /keyed", "", 429)

	third := first
	third.Key = r.allot(t, "key", "rotate", first.KeyID, "--grace", "0s").Get("secret").Str
	statuses(t, r.proxy.Client(first), "GET /call", "", 401)
	statuses(t, r.proxy.Client(second), "GET /call", "", 401)
	statuses(t, r.proxy.Client(third), "GET /keyed", "", 429)
	r.allot(t, "key", "update", first.KeyID, "--set", "by_key=4")
	statuses(t, r.proxy.Client(third), "GET /keyed", "", 200, 429)
	statuses(t, r.proxy.Client(first), "GET /call", "", 401)
	r.plane.AwaitUsed(t, first.ID, "by_key", "4")

	r.allot(t, "key", "revoke", first.KeyID)
	statuses(t, r.proxy.Client(third), "GET /call", "", 401)
}

func (r *rig) routes(t *testing.T) {
	account := r.plane.NewAccount(t, "free")
	client := r.proxy.Client(account)
	statuses(t, client, "GET /other", "", 200)
	r.allot(t, "key", "update", account.KeyID, "--route", "GET /call")
	statuses(t, client, "GET /call", "", 200)
	want(t, "the code", gjson.Get(client.Want(t, 403, "GET /other", "").Body, "code").Str, "route_not_allowed")
	r.plane.AwaitUsed(t, account.ID, "calls", "2")
}

func (r *rig) expiry(t *testing.T) {
	account, endsAt := r.plane.NewAccount(t, "free"), r.plane.Clock.Now().Add(time.Hour)
	r.allot(t, "key", "update", account.KeyID, "--expires", endsAt.Format(time.RFC3339))
	statuses(t, r.proxy.Client(account), "GET /call", "", 200)
	r.plane.Clock.Set(endsAt.Add(time.Second))
	r.plane.AwaitPush(t)
	want(t, "whether it says why", strings.Contains(r.proxy.Client(account).Want(t, 401, "GET /call", "").Body, "expired"), true)
}
