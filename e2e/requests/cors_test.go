package requests

import (
	"net/http"
	"strings"
	"testing"
)

const origin, asks = "Origin: https://app.test", "Access-Control-Request-Method: GET"

func (r *rig) preflight(t *testing.T) {
	c := r.newCustomer(t, 5)
	for _, sent := range []request{
		c.keyless("OPTIONS /v1/items", "", origin, asks, "Access-Control-Request-Headers: authorization"),
		c.keyless("OPTIONS /v1/matrix", "", origin, asks, "Content-Length: 0"),
		c.request("OPTIONS /v1/items", "", origin, asks),
		c.keyless("OPTIONS /v1/items", "", origin, asks).endingLater(),
		c.request("OPTIONS /v1/items", "", origin, asks).endingLater(),
		// Only GET is the usage endpoint.
		c.keyless("OPTIONS /v1/usage", "", origin, "Access-Control-Request-Method: POST"),
	} {
		for response := range r.overEach(t, sent) {
			want(t, "the status of "+response.to, response.Status, http.StatusOK)
			c.served++
		}
	}
	// No browser sends these, and a backend might do work for them.
	for _, sent := range []request{
		c.keyless("OPTIONS /v1/items", ""),
		c.keyless("GET /v1/items", "", origin, asks),
		c.keyless("OPTIONS /v1/items", "{}", origin, asks),
		c.keyless("OPTIONS /v1/items", "{}", origin, asks).chunked(1),
		c.keyless("OPTIONS /v1/items", "{}", origin, asks).withTrailers(),
		c.keyless("OPTIONS /v1/usage", "{}", origin, asks),
		c.keyless("OPTIONS /v1/items", "", origin, asks, "X-HTTP-Method-Override: GET").endingLater(),
		c.keyless("OPTIONS /v1/items", "", origin, asks, "X-HTTP-Method-Override: GET"),
		c.keyless("OPTIONS /v1/items", "", "X_HTTP_Method: GET", origin, asks),
	} {
		c.isRefused(t, http.StatusUnauthorized, "", sent)
	}

	served := r.http1(t, c.request("GET /v1/items", "", origin, "Demo-Header: Access-Control-Expose-Headers: X-Own"))
	c.paid(t, 5, served)
	wantExposed(t, served, "x-own", "ratelimit", "ratelimit-policy")
	exceeded, unknown := r.http1(t, c.request("GET /v1/items", "", origin)), r.http1(t, c.keyless("GET /v1/items", "", origin))
	c.refused(t, http.StatusTooManyRequests, "units", exceeded)
	wantExposed(t, exceeded, "ratelimit", "ratelimit-policy", "retry-after")
	for _, refusal := range []response{exceeded, unknown} {
		want(t, "the origin that may read "+refusal.to, refusal.Header.Get("Access-Control-Allow-Origin"), "https://app.test")
	}
}

// preflightWithBody sends what cannot be told from a preflight until its body comes.
func (r *rig) preflightWithBody(t *testing.T) {
	c := r.newCustomer(t, ample)
	sent := c.request("OPTIONS /v1/items", "{}", origin, asks)
	if r.setup == istio {
		// Its headers have gone upstream without the caller's name.
		c.isRefused(t, http.StatusBadRequest, "Content-Length", sent.chunked(1))
		r.wantNoBodyUpstream(t, c)
	} else {
		c.pays(t, 1, sent.chunked(1))
	}
	c.pays(t, 1, sent)
	if r.setup != istio {
		return
	}
	// An upstream may answer a preflight before its end has come.
	x := r.begin(t, c.keyless("OPTIONS /v1/items", "", origin, asks, earlyHeader+": 200").endingLater())
	want(t, "the status of an early answer", x.response(t).Status, http.StatusOK)
}

func (r *rig) usagePreflight(t *testing.T) {
	c := r.newCustomer(t, ample)
	asking := c.keyless("OPTIONS /v1/usage", "", origin, asks, "Access-Control-Request-Headers: authorization,x-trace")
	for _, sent := range []request{asking, asking.endingLater()} {
		for response := range r.overEach(t, sent) {
			want(t, "the status of "+response.to, response.Status, http.StatusNoContent)
			for name, value := range map[string]string{"Origin": "https://app.test", "Methods": "GET", "Headers": "authorization,x-trace", "Credentials": ""} {
				want(t, "the "+name+" allowed by "+response.to, response.Header.Get("Access-Control-Allow-"+name), value)
			}
		}
	}
	for usage := range r.overEach(t, c.request("GET /v1/usage", "", origin)) {
		want(t, "the status of "+usage.to, usage.Status, http.StatusOK)
		want(t, "the origin that may read "+usage.to, usage.Header.Get("Access-Control-Allow-Origin"), "https://app.test")
	}
	want(t, "the number of requests upstream", len(r.api.Received(c.ID)), 0)
}

func wantExposed(t *testing.T, response response, names ...string) {
	t.Helper()
	exposed := "," + strings.Join(response.Header.Values("Access-Control-Expose-Headers"), ",") + ","
	for _, name := range names {
		if !strings.Contains(strings.ToLower(strings.ReplaceAll(exposed, " ", "")), ","+name+",") {
			t.Errorf("%s exposes %s, without %s", response.to, exposed, name)
		}
	}
}
