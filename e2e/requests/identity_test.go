package requests

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
)

func (r *rig) keySpellings(t *testing.T) {
	c := r.newCustomer(t, ample)
	for _, headers := range [][]string{
		{"Authorization: bearer " + c.Key},
		{"AUTHORIZATION: BEARER " + c.Key},
		{"Authorization:   Bearer    " + c.Key + "  "},
		{"Authorization:Bearer\t" + c.Key},
		{"x-api-key:  " + c.Key + " "},
		{c.bearer(), c.bearer()},
		{c.bearer(), "X-API-Key: " + c.Key},
		{c.bearer(), "X-API-Key:"},
		{"Authorization: Basic dXNlcjpwYXNz", "X-API-Key: " + c.Key},
	} {
		c.pays(t, 5, c.keyless("GET /v1/items", "", headers...))
	}
	c.pays(t, 5, c.keyless("GET /v1/items?key="+c.Key, ""))
	c.pays(t, 5, c.request(fmt.Sprintf("GET /v1/items?%%6Bey=%%%X%s", c.Key[0], c.Key[1:]), ""))

	other := r.newCustomer(t, ample)
	for _, sent := range []request{
		c.request("GET /v1/items", "", other.bearer()),
		c.request("GET /v1/items", "", "X-API-Key: "+other.Key),
		c.request("GET /v1/items?key="+other.Key, ""),
		c.keyless("GET /v1/items", "", c.bearer()+", Bearer "+other.Key),
		c.keyless("GET /v1/items", "", "X-API-Key: "+c.Key, "X-API-Key: "+other.Key),
		c.keyless("GET /v1/items?key="+c.Key+"&key="+other.Key, ""),
	} {
		c.isRefused(t, http.StatusBadRequest, "conflicting_credentials", sent)
	}
}

func (r *rig) badKeys(t *testing.T) {
	c := r.newCustomer(t, ample)
	c.pays(t, 5, c.request("GET /v1/items", ""))
	hash := sha256.Sum256([]byte(c.Key))
	for _, key := range []string{
		"", c.Key[:len(c.Key)-1], c.Key + "x", strings.ToUpper(c.Key), c.Key + "\xff",
		// What the ledger and the dashboard know of a customer opens nothing.
		c.ID, c.KeyID, hex.EncodeToString(hash[:]),
		strings.Repeat("k", 512), strings.Repeat("k", 513), c.Key + strings.Repeat("k", 50_000),
	} {
		c.isRefused(t, http.StatusUnauthorized, "unauthenticated", c.keyless("GET /v1/items", "", "Authorization: Bearer "+key))
	}
	c.isRefused(t, http.StatusUnauthorized, "unauthenticated", c.keyless("GET /v1/items?key="+strings.Repeat("k", 4000), ""))
	c.pays(t, 5, c.request("GET /v1/items", ""))
}

func (r *rig) upstreamHeaders(t *testing.T) {
	forged := []string{"X-Allot-Account: forged", "x-allot-account: forged", "X_Allot_Account: forged", "X-ALLOT-PLAN: forged", "X-Allot_Plan: forged"}
	c := r.newCustomer(t, ample)
	c.pays(t, 5, c.request("GET /v1/items", "", forged...))
	c.pays(t, 3, c.request("POST /v1/matrix", matrix, forged...))
	// A header that Connection names is one that a proxy should drop.
	c.paid(t, 5, r.http1(t, c.request("GET /v1/items", "", "Connection: X-Allot-Account, X-Allot-Plan")))
	r.wantTold(t, c.ID, 5, fmt.Sprintf("map[X-Allot-Account:[%s] X-Allot-Plan:[standard]]", c.ID))

	stranger := r.newCustomer(t, ample)
	for _, sent := range []request{
		stranger.keyless("GET /open/page", "", forged...),
		stranger.keyless("OPTIONS /v1/items", "", append(forged, "Origin: https://app.test", "Access-Control-Request-Method: GET")...),
		stranger.keyless("OPTIONS /v1/items", "", append(forged, origin, asks)...).endingLater(),
	} {
		for response := range r.overEach(t, sent) {
			want(t, "the status of "+response.to, response.Status, http.StatusOK)
		}
	}
	r.wantTold(t, stranger.ID, 6, "map[]")
}

func (r *rig) wantTold(t *testing.T, tag string, requests int, headers string) {
	t.Helper()
	received := r.api.Received(tag)
	want(t, "the number of requests", len(received), requests)
	for _, request := range received {
		told := http.Header{}
		for name, values := range request.Header {
			if strings.Contains(strings.ToLower(name), "allot") {
				told[name] = values
			}
		}
		want(t, "what the upstream was told of "+request.Target, fmt.Sprint(told), headers)
	}
}

func (r *rig) isolation(t *testing.T) {
	poor, rich := r.newCustomer(t, 20), r.newCustomer(t, 777_777)

	// Their calls share one HTTP/2 connection, as they would behind a load balancer.
	shared := r.proxy.Client(poor.Account).HTTP2()
	shared.Want(t, http.StatusOK, "GET /open/page", "", "Demo-Tag: connecting")
	var senders sync.WaitGroup
	for _, c := range []*customer{poor, rich} {
		for range 100 {
			senders.Go(func() {
				response, err := shared.Try(t.Context(), "GET /v1/other", nil, c.bearer(), "Demo-Tag: "+c.ID)
				if policy := response.Header.Get("RateLimit-Policy"); err != nil || !strings.Contains(policy, fmt.Sprintf(";q=%d;", c.limit)) {
					t.Errorf("the customer whose limit is %d got %d, %q, %v", c.limit, response.Status, policy, err)
				}
			})
		}
	}
	senders.Wait()
	poor.spent, poor.served, rich.spent, rich.served = 20, 20, 100, 100
	for _, c := range []*customer{poor, rich} {
		r.wantTold(t, c.ID, c.served, fmt.Sprintf("map[X-Allot-Account:[%s] X-Allot-Plan:[standard]]", c.ID))
	}

	query, headers := "?account="+rich.ID+"&key_id="+rich.KeyID, []string{"X-Allot-Account: " + rich.ID, "X-Tenant: " + rich.ID}
	poor.isRefused(t, http.StatusTooManyRequests, "", poor.request("GET /v1/other"+query, "", headers...))
	poor.isRefused(t, http.StatusUnauthorized, "", poor.keyless("GET /v1/usage"+query, "", headers...))
	for usage := range r.overEach(t, poor.request("GET /v1/usage"+query, "", headers...)) {
		if !strings.Contains(usage.Body, `"`+poor.ID+`"`) || strings.Contains(usage.Body, `"`+rich.ID+`"`) || strings.Contains(usage.Body, "777777") {
			t.Errorf("%v, want its own usage alone", usage)
		}
		want(t, "what a shared cache is told", usage.Header.Get("Cache-Control"), "no-store")
	}
	rich.pays(t, 1, rich.request("GET /v1/other", ""))
}
