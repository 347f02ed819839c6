//nolint:thelper // These are whole tests, whose failures should name their own lines.
package sdks

import (
	"maps"
	"strconv"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// query is long enough that the price of an interrupted stream depends on each message.
var query = strings.Repeat("tea ", 300)

type rpcResult struct {
	Code, Details string
	Messages      []string
}

// rpc calls a method with grpcio, and requires a status.
func (r rig) rpc(t *testing.T, account harness.Account, method, code string, headers, options object) (got rpcResult) {
	t.Helper()
	arguments := r.arguments(account, headers)
	arguments["method"], arguments["message"] = method, query
	maps.Copy(arguments, options)
	harness.Must(t, r.driver.call(t.Context(), "grpcio", arguments, &got))
	if got.Code != code {
		t.Fatalf("%s: got %s (%s), want %s", method, got.Code, got.Details, code)
	}
	return got
}

func (r rig) testGRPC(t *testing.T) {
	g := group{t: t}
	defer g.Wait()
	g.run("OK calls are charged", func(t *testing.T) {
		account := r.Plane.NewAccount(t, "free")
		for range 3 {
			harness.Must(t, harness.Equal("the reply", r.rpc(t, account, "Get", "OK", nil, nil).Messages[0], query))
		}
		r.Plane.AwaitUsed(t, account.ID, "units", "3")
	})
	g.run("a cost comes from the trailer", func(t *testing.T) {
		account := r.Plane.NewAccount(t, "free")
		got := r.rpc(t, account, "Query", "OK", object{"Demo-Results": "7"}, nil)
		harness.Must(t, harness.Equal("the number of messages", len(got.Messages), 7))
		r.Plane.AwaitUsed(t, account.ID, "units", "14") // It reserves 10, and its bytes would cost 9.
	})
	g.run("a failure in the headers is free", func(t *testing.T) { r.failedRPCs(t, object{"Demo-Trailers-Only": "yes"}, 0) })
	g.run("a failure in the trailers is free", func(t *testing.T) { r.failedRPCs(t, object{}, 3) })
	g.run("a cancelled stream pays for what it got", func(t *testing.T) { r.leftStream(t, "CANCELLED", object{"cancelAfter": 4}) })
	g.run("an expired stream pays for what it got", func(t *testing.T) { r.leftStream(t, "DEADLINE_EXCEEDED", object{"timeout": 3}) })
	g.run("a method outside the plan is denied", func(t *testing.T) {
		account := r.Plane.NewAccount(t, "free")
		wantSentence(t, r.rpc(t, account, "Export", "PERMISSION_DENIED", nil, nil).Details, "exports")
		r.served(t, account, 0)
	})
	g.run("a spent quota is exhausted", func(t *testing.T) {
		account := r.Plane.NewAccount(t, "free", "units=1")
		r.rpc(t, account, "Get", "OK", nil, nil)
		wantSentence(t, r.rpc(t, account, "Get", "RESOURCE_EXHAUSTED", nil, nil).Details, "units")
		r.served(t, account, 1)
	})
}

func (r rig) failedRPCs(t *testing.T, headers object, messages int) {
	account := r.Plane.NewAccount(t, "free")
	headers["Demo-Grpc-Status"] = "13"
	r.rpc(t, account, "Get", "INTERNAL", headers, nil)
	harness.Must(t, harness.Equal("the number of messages", len(r.rpc(t, account, "Query", "INTERNAL", headers, nil).Messages), messages))
	// Usage is reported in order, so once this cost is in the ledger, any before it would be too.
	r.rpc(t, account, "Query", "OK", object{"Demo-Results": "50"}, nil)
	r.Plane.AwaitUsed(t, account.ID, "units", "100")
}

func (r rig) leftStream(t *testing.T, code string, options object) {
	account := r.Plane.NewAccount(t, "free")
	got := r.rpc(t, account, "Query", code, object{"Demo-Results": "20", "Demo-Split-After": "4", "Demo-Hold-Rest": "ever"}, options)
	harness.Must(t, harness.Equal("the number of messages", len(got.Messages), 4))
	kilobytes := (r.served(t, account, 1)[0].SentBytes + 999) / 1000
	r.Plane.AwaitUsed(t, account.ID, "units", strconv.Itoa(kilobytes))
}

// wantSentence requires a message that names a limit, and is neither JSON nor still escaped.
func wantSentence(t *testing.T, message, limit string) {
	t.Helper()
	t.Log(message)
	if !strings.Contains(message, " "+limit) || strings.ContainsAny(message, "{%\n") {
		t.Errorf("the message is %q", message)
	}
}
