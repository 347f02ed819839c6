package dist

import (
	"bufio"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

const checkoutSecret = "whsec_forTheCheckoutExample"

// startCheckoutExample gives the example's URL.
func startCheckoutExample(t *testing.T, allot string) string {
	t.Helper()
	example := exec.CommandContext(t.Context(), testserver.Need(t, "install it", "python3"), harness.Path("examples/stripe-checkout/grant.py"), "0")
	example.Env = append(os.Environ(), "PYTHONPATH="+testserver.StripePackages(t), "no_proxy=*",
		"STRIPE_WEBHOOK_SECRET="+checkoutSecret, "ALLOT_SERVER="+allot, "ALLOT_ADMIN_TOKEN=token")
	example.Stderr = t.Output()
	output, err := example.StdoutPipe()
	harness.Must(t, err)
	harness.Must(t, example.Start())
	t.Cleanup(func() { _ = example.Wait() }) // The test's end kills it.
	url, err := bufio.NewReader(output).ReadString('\n')
	harness.Must(t, err)
	return strings.TrimSpace(url)
}

func TestCheckoutExample(t *testing.T) {
	t.Parallel()
	calls := make(chan string, 16)
	var refuse atomic.Bool
	allot := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if calls <- fmt.Sprint(r.URL.Path, " ", r.Header.Get("Authorization"), " ", string(body)); refuse.Load() {
			http.Error(w, "there is no account", http.StatusNotFound)
		}
	}))
	t.Cleanup(allot.Close)
	url := startCheckoutExample(t, allot.URL)

	const (
		completed = "checkout.session.completed"
		bought    = `{"allot_account": "a\"cme", "allot_limit": "units", "allot_amount": "50000"}`
		grant     = `/allot.admin.v1.AdminService/Grant Bearer token {"account": "a\"cme", "limit": "units", "amount": "50000", ` +
			`"reason": "Stripe checkout cs_1", "idempotencyKey": "cs_1", "neverExpires": true}`
	)
	for i, c := range []struct {
		name, event, payment, metadata, secret string
		age                                    time.Duration
		refuse                                 bool
		status                                 int
		call                                   string
	}{
		{"paid", completed, "paid", bought, checkoutSecret, 0, false, 200, grant},
		{"another event of the session", "checkout.session.async_payment_succeeded", "paid", bought, checkoutSecret, 0, false, 200, grant},
		{"free with a discount", completed, "no_payment_required", bought, checkoutSecret, 0, false, 200, grant},
		{"not yet paid", completed, "unpaid", bought, checkoutSecret, 0, false, 200, ""},
		{"another product", completed, "paid", "null", checkoutSecret, 0, false, 200, ""},
		{"another type", "checkout.session.expired", "paid", bought, checkoutSecret, 0, false, 200, ""},
		{"another secret", completed, "paid", bought, "whsec_other", 0, false, 400, ""},
		{"an old signature", completed, "paid", bought, checkoutSecret, time.Hour, false, 400, ""},
		{"refused by Allot", completed, "paid", bought, checkoutSecret, 0, true, 502, grant},
	} {
		refuse.Store(c.refuse)
		body := fmt.Sprintf(`{"id": "evt_%d", "object": "event", "type": %q, "data": {"object": `+
			`{"id": "cs_1", "object": "checkout.session", "payment_status": %q, "metadata": %s}}}`, i, c.event, c.payment, c.metadata)
		signedAt, mac := time.Now().Add(-c.age).Unix(), hmac.New(sha256.New, []byte(c.secret))
		fmt.Fprintf(mac, "%d.%s", signedAt, body)
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(body))
		harness.Must(t, err)
		request.Header.Set("Stripe-Signature", fmt.Sprintf("t=%d,v1=%x", signedAt, mac.Sum(nil)))
		response, err := http.DefaultClient.Do(request)
		harness.Must(t, err)
		response.Body.Close()
		call := ""
		if len(calls) > 0 {
			call = <-calls
		}
		if response.StatusCode != c.status || call != c.call {
			t.Errorf("%s: got %d and the call %q, want %d and %q", c.name, response.StatusCode, call, c.status, c.call)
		}
	}
}
