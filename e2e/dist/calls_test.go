package dist

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// signUp gives the header of a new customer on the starter policy's free plan.
func (u *user) signUp(account string, flags ...string) string {
	u.t.Helper()
	u.allot(append([]string{"account", "create", account, "--plan", "free"}, flags...)...)
	return "Authorization: Bearer " + u.allot("key", "create", account)
}

func (u *user) awaitCredits(account, used string) {
	u.t.Helper()
	harness.Eventually(u.t, func() error {
		var usage struct{ Limits []struct{ Name, Used string } }
		harness.Must(u.t, json.Unmarshal([]byte(u.allot("usage", account, "--json")), &usage))
		return harness.Equal("the first limit's use", usage.Limits[0].Name+" "+usage.Limits[0].Used, "credits "+used)
	})
}

// meter signs a customer up, spends their credits by the starter policy's prices, and reads the ledger.
func (u *user) meter(client *harness.Client) {
	u.t.Helper()
	key := u.signUp("acme", "--set", "credits=4")
	client.Want(u.t, http.StatusOK, "GET /v1/items/1?color=red", "", key)
	client.Want(u.t, http.StatusOK, "POST /v1/batch", `{"items": [1, 2, 3]}`, key, "Content-Type: application/json")
	client.Want(u.t, http.StatusTooManyRequests, "GET /v1/other", "", key)
	u.awaitCredits("acme", "3.5")
}

// sendLargestBody shows, over HTTP/1.1 and HTTP/2, that a body of max_body is
// priced, and that it is the filter and not Envoy that refuses one byte more.
func (u *user) sendLargestBody(client *harness.Client, maxBody int) {
	u.t.Helper()
	const start, end = `{"note": "`, `", "items": [1, 2]}`
	key, body := u.signUp("bulk"), start+strings.Repeat("x", maxBody-len(start+end))+end
	for _, client := range []*harness.Client{client, client.HTTP2()} {
		client.Want(u.t, http.StatusOK, "POST /v1/batch", body, key, "Content-Type: application/json")
		// Its length is not declared, so all of it has to be buffered.
		tooLarge := io.MultiReader(strings.NewReader(body), strings.NewReader(" "))
		response, err := client.Try(u.t.Context(), "POST /v1/batch", tooLarge, key, "Content-Type: application/json")
		harness.Must(u.t, err)
		if response.Status != http.StatusRequestEntityTooLarge || !strings.Contains(response.Body, "body_too_large") {
			u.t.Errorf("a body past max_body got %d: %s", response.Status, response.Body)
		}
	}
	u.awaitCredits("bulk", "4")
}

// callOverGRPC asks the upstream's health service, whose answer needs HTTP/2's trailers.
func (u *user) callOverGRPC(client *harness.Client) {
	u.t.Helper()
	name, value, _ := strings.Cut(u.signUp("rpc"), ": ")
	ctx, call := connect.NewClientContext(u.t.Context())
	call.RequestHeader().Set(name, value)
	answer, err := grpchealth.NewClient(client.HTTP2().HTTP, client.URL, connect.WithGRPC()).Check(ctx, &grpchealth.CheckRequest{})
	harness.Must(u.t, err)
	harness.Must(u.t, harness.Equal("the upstream's status", answer.Status, grpchealth.StatusServing))
	u.awaitCredits("rpc", "1")
}
