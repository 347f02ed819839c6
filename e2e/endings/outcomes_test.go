//nolint:thelper // These are whole tests, whose failures should name their own lines.
package endings

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// stalling sends some pieces, says so, and then waits for the client to leave.
func stalling(contentType string, pieces ...string) (upstream http.HandlerFunc, sent chan struct{}) {
	sent = make(chan struct{})
	announce := sync.OnceFunc(func() { close(sent) })
	return func(w http.ResponseWriter, r *http.Request) {
		answer(contentType, pieces...)(w, r)
		announce()
		<-r.Context().Done()
	}, sent
}

// leaveAfter reads some bytes of a response and hangs up. With none, it does so once the upstream has the request.
func (c customer) leaveAfter(t *testing.T, bytes int, sent <-chan struct{}, line, body string) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if bytes == 0 {
		go func() { <-sent; cancel() }()
	}
	response, err := c.Open(ctx, line, strings.NewReader(body))
	if bytes == 0 && err != nil {
		return
	}
	harness.Must(t, err)
	defer response.Body.Close()
	_, err = io.ReadFull(response.Body, make([]byte, bytes))
	harness.Must(t, err)
}

func (r *rig) outcomes(t *testing.T) {
	left, failed := logged{"units=30", "admitted", "client_left", ""}, logged{"units=2", "admitted", "upstream_failed", ""}

	c := r.customer(t, answer("text/plain", "all"))
	c.Want(t, http.StatusOK, "GET /outcomes", "")
	c.awaitUsed(t, "units", "100")

	for _, pieces := range [][]string{nil, {"some"}} {
		upstream, sent := stalling("text/plain", pieces...)
		c = r.customer(t, upstream)
		c.leaveAfter(t, len(strings.Join(pieces, "")), sent, "GET /outcomes", "")
		c.awaitLogged(t, left)
		c.awaitUsed(t, "units", "30")
	}

	c = r.customer(t, http.NotFoundHandler())
	c.Want(t, http.StatusNotFound, "GET /outcomes", "")
	c.awaitUsed(t, "units", "2")

	received := make(chan struct{})
	c = r.customer(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		send(w, "some")
		<-received
		panic(http.ErrAbortHandler)
	}))
	response, err := c.Open(t.Context(), "GET /outcomes", nil)
	harness.Must(t, err)
	defer response.Body.Close()
	close(received)
	if _, err := io.ReadAll(response.Body); err == nil {
		t.Error("the client was not told that the response broke off")
	}
	c.awaitLogged(t, failed)
	c.awaitUsed(t, "units", "2")
}

func (r *rig) costOfZero(t *testing.T) {
	c := r.customer(t, answer("application/json", `{"tokens": 500}`), "units=20")
	c.Want(t, http.StatusOK, "POST /premium", `{"model": "mini"}`)
	c.Want(t, http.StatusForbidden, "POST /premium", `{"model": "o1"}`)

	c.Want(t, http.StatusOK, "POST /by-model", `{"model": "mini"}`)
	c.Want(t, http.StatusTooManyRequests, "POST /by-model", `{"model": "mini"}`)
	c.Want(t, http.StatusOK, "POST /by-model", `{"model": "gratis"}`)
	c.Want(t, http.StatusOK, "POST /model", `{"model": "gratis"}`)
	c.awaitUsed(t, "units", "500")
}

func (r *rig) rateLimitDebt(t *testing.T) {
	// The bucket regains 1,000 an hour, so it needs two hours to pay its debt and 36 s more for 10.
	for path, wait := range map[string]string{"/bucket": "7236", "/window": "3600"} {
		c := r.customer(t, answer("application/json", `{"tokens": 3000}`))
		c.Want(t, http.StatusOK, "POST "+path, `{"reserve": 10}`)
		harness.Eventually(t, func() error {
			refusal := c.Want(t, http.StatusTooManyRequests, "POST "+path, `{"reserve": 10}`)
			return harness.Equal("the minutes to wait for "+path, minutes(t, refusal.Header.Get("Retry-After")), minutes(t, wait))
		})
	}

	// What a call reserves and does not use is free for the next, and so is all that a failed one reserves.
	c := r.customer(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.RawQuery == "fail" {
			w.WriteHeader(http.StatusInternalServerError)
		}
		send(w, `{"tokens": 10}`)
	}))
	for range 5 {
		c.Want(t, http.StatusInternalServerError, "POST /bucket?fail", `{"reserve": 900}`)
		c.Want(t, http.StatusOK, "POST /bucket", `{"reserve": 900}`)
	}

	upstream, _ := stalling("application/json", "{")
	c = r.customer(t, upstream)
	running, err := c.Open(t.Context(), "POST /bucket", strings.NewReader(`{"reserve": 600}`))
	harness.Must(t, err)
	defer running.Body.Close()
	refusal := c.Want(t, http.StatusTooManyRequests, "POST /bucket", `{"reserve": 600}`)
	want(t, "the wait for a running call", refusal.Header.Get("Retry-After"), "2")
}

func minutes(t *testing.T, seconds string) time.Duration {
	length, err := time.ParseDuration(seconds + "s")
	harness.Must(t, err)
	return length.Round(5 * time.Minute)
}

func (r *rig) internalRedirect(t *testing.T) {
	if r.proxy.Host == harness.Wazero {
		return // Only Envoy has a router that follows redirects.
	}
	upstream := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // A failure shows in the echo.
		if r.URL.Path == "/new" {
			send(w, `{"usage": {"total_tokens": 77}, "got": "`+string(body)+`"}`)
			return
		}
		http.Redirect(w, r, "http://"+r.Host+"/new", http.StatusTemporaryRedirect)
	})
	c := r.customer(t, upstream, "units=10")
	response := c.Want(t, http.StatusOK, "POST /old", "hello")
	want(t, "whether the body was sent on", strings.Contains(response.Body, "hello"), true)
	want(t, "whether the headers show the charge", strings.Contains(response.Header.Get("RateLimit"), `"units";r=0;`), true)
	c.awaitUsed(t, "units", "10")
	c.awaitLogged(t, logged{Cost: "0", Decision: "redirected"}, logged{Cost: "units=10", Decision: "admitted"})

	// The last response is the one that gives the cost.
	c = r.customer(t, upstream)
	c.Want(t, http.StatusOK, "GET /usage", "")
	c.awaitUsed(t, "units", "77")

	// A client cannot pass a call off as a redirect.
	c.Want(t, http.StatusOK, "GET /new", "", "X-Envoy-Original-Url: "+c.URL+"/old")
	c.awaitUsed(t, "units", "78")
}
