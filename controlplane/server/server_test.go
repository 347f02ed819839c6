package server_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/internal/testserver"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func TestEachServiceTakesOnlyItsOwnToken(t *testing.T) {
	p := open(t, ":memory:", quotaPolicy)
	for path, good := range map[string]string{edgePath + "Sync": edgeToken, edgePath + "Watch": edgeToken, adminPath + "ListAccounts": adminToken} {
		for _, token := range []string{"", " ", "guess", good + "x", adminToken, edgeToken} {
			if code := p.call(http.MethodPost, path, token, "application/proto", nil).Code; (code == http.StatusUnauthorized) == (token == good) {
				t.Errorf("%s with %q: status %d", path, token, code)
			}
		}
	}
	for token, want := range map[string]string{"": `Bearer realm="Allot admin"`, edgeToken: `Bearer realm="Allot admin", error="invalid_token"`} {
		if got := p.call(http.MethodPost, adminPath+"ListAccounts", token, "application/proto", nil).Header().Get("WWW-Authenticate"); got != want {
			t.Errorf("with %q: got the challenge %s, want %s", token, got, want)
		}
	}
	for _, tokens := range [][2]string{{"", "edge"}, {"admin", ""}, {"same", "same"}, {"admin\n", "edge"}} {
		p.options.AdminToken, p.options.EdgeToken = tokens[0], tokens[1]
		mentions(t, fmt.Sprint(p.tryOpen()), "token")
	}
}

func TestMalformedEdgeCallsAreRefused(t *testing.T) {
	p := open(t, ":memory:", quotaPolicy)
	for body, mention := range map[string]string{"\xff\xff": "invalid_argument", "": "proxy's id", strings.Repeat("x", 64<<20+1): "resource_exhausted"} {
		mentions(t, p.call(http.MethodPost, edgePath+"Sync", edgeToken, "application/proto", []byte(body)).Body.String(), mention)
	}
	mentions(t, p.get("/metrics").Body.String()+p.log.String(), "allot_edge_refusals_total 2", "refused a proxy's call")
	if answer := p.call(http.MethodPost, edgePath+"Sync", edgeToken, "application/json", []byte("{}")); answer.Code/100 != 4 {
		t.Errorf("JSON got status %d", answer.Code)
	}
}

func TestHealthAndMetricsNameNoCustomer(t *testing.T) {
	p := open(t, ":memory:", quotaPolicy)
	p.edge("Sync", &edgev1.SyncRequest{Proxy: proxy, Lookups: []*edgev1.Lookup{p.customer()}}, &edgev1.SyncResponse{})
	p.ask(1)
	mentions(t, p.get("/healthz").Body.String(), "ok")
	mentions(t, p.call(http.MethodPost, "/grpc.health.v1.Health/Check", "", "application/json", []byte("{}")).Body.String(), "SERVING")
	metrics := p.get("/metrics").Body.String()
	mentions(t, metrics, `allot_edge_calls_total{code="ok",procedure="Sync"} 2`, `allot_lookups_total{result="known"} 1`,
		`allot_reports_total{result="ok"} 1`, "allot_proxies 1", "allot_policy_version 1")
	if strings.Contains(metrics, "acme") || strings.Contains(metrics+p.log.String(), "secret") {
		t.Errorf("a name or a token got out:\n%s%s", metrics, p.log)
	}
}

func TestTheSameCallsGetTheSameAnswers(t *testing.T) {
	transcript := func() string {
		p := prepare(t, ":memory:", quotaPolicy)
		p.options.Random = rand.NewChaCha8([32]byte{1})
		ok(t, p.tryOpen())
		first := p.watch(nil, 0)
		answer := p.edge("Sync", &edgev1.SyncRequest{Proxy: proxy, Lookups: []*edgev1.Lookup{p.customer()}}, &edgev1.SyncResponse{})
		ok(t, p.Step(t.Context()))
		news, _ := p.watch(first, 0).MarshalVT()
		return answer.Body.String() + string(news)
	}
	if first, second := transcript(), transcript(); first != second {
		t.Errorf("%q differs from %q", first, second)
	}
}

func TestThePolicyFollowsItsFile(t *testing.T) {
	p := open(t, ":memory:", quotaPolicy)
	p.customer()
	file, other := p.options.PolicyFile, filepath.Join(t.TempDir(), "next.yaml")
	expect := func(version int64, fault string) {
		t.Helper()
		ok(t, p.Step(t.Context()))
		status := p.admin("GetPolicy", "{}")
		if got := p.watch(nil, 0).PolicyVersion; got != version || strings.Contains(status, "policy.yaml") != (fault != "") {
			t.Errorf("got version %d and %s, want version %d", got, status, version)
		}
		mentions(t, status, fault)
		mentions(t, p.log.String(), fault)
	}
	p.writePolicy(quotaPolicy + "# A comment changes nothing.\n")
	expect(1, "")
	p.writePolicy(strings.Replace(quotaPolicy, "quota", "qouta", 1))
	expect(1, "policy.yaml:2:")
	p.writePolicy("")
	expect(1, "policy.yaml:1:")
	ok(t, os.Remove(file))
	expect(1, "no such file")

	ok(t, os.WriteFile(other, []byte(strings.Replace(quotaPolicy, "plans: {", "plans: {pro: {units: 7}, ", 1)), 0o600))
	ok(t, os.Symlink(other, file))
	expect(2, "")
	ok(t, os.WriteFile(other+".new", []byte(strings.Replace(quotaPolicy, "free", "pro", 1)), 0o600))
	ok(t, os.Rename(other+".new", other))
	expect(2, "move them first")
	p.admin("UpdateAccount", `{"id": "acme", "plan": "pro"}`)
	expect(3, "")
}

func TestAFaultyPolicyMakesNoDatabase(t *testing.T) {
	p := prepare(t, filepath.Join(t.TempDir(), "allot.db"), "version: 1\nlimts: {}\n")
	mentions(t, fmt.Sprint(p.tryOpen()), "policy.yaml:2:1")
	if _, err := os.Stat(p.options.Database); err == nil {
		t.Error("the database was made")
	}
}

func TestAWaitingWatchHearsOfAnEditAndOfShutdown(t *testing.T) {
	p := open(t, ":memory:", quotaPolicy)
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- p.Run(ctx) }()
	last := p.watch(nil, 0)
	if idle := p.watch(last, time.Millisecond); idle.Cursor != last.Cursor || idle.Policy != nil {
		t.Errorf("a watch with no news got %+v", idle)
	}
	p.writePolicy(quotaPolicy + "on_outage: deny\n")
	if last = p.watch(last, time.Hour); !p.policyIn(last).DenyOnOutage {
		t.Error("the edit did not arrive")
	}

	answered := make(chan *edgev1.WatchResponse)
	go func() { answered <- p.watch(last, time.Hour) }()
	stop()
	ok(t, <-ended)
	select {
	case <-answered:
	case <-time.After(15 * time.Second):
		t.Error("the watch outlived Run")
		<-answered
	}
	if code := p.get("/healthz").Code; code != http.StatusServiceUnavailable {
		t.Errorf("health while stopping: %d", code)
	}
}

func TestReplicas(t *testing.T) {
	postgres := testserver.Postgres(t)
	t.Run("push each other's changes", func(t *testing.T) {
		database := postgres.NewDatabase(t)
		a, b := open(t, database, quotaPolicy), open(t, database, quotaPolicy)
		b.run()
		a.customer()
		last, answered := b.watch(nil, 0), make(chan *edgev1.WatchResponse)
		go func() { answered <- b.watch(last, time.Hour) }()
		a.admin("SuspendAccount", `{"id": "acme"}`)
		if news := <-answered; len(news.Changes) != 1 || !news.Changes[0].Account.Suspended {
			t.Errorf("got %+v", news.Changes)
		}
	})
	t.Run("need Redis for rate limits", func(t *testing.T) {
		database := postgres.NewDatabase(t)
		first, second := open(t, database, ratePolicy), prepare(t, database, ratePolicy+"shadow: true\n")
		mentions(t, fmt.Sprint(second.tryOpen()), "--redis")
		second.options.Redis = testserver.Redis(t).URL()
		mentions(t, fmt.Sprint(second.tryOpen()), "--redis")
		if version := first.watch(nil, 0).PolicyVersion; version != 1 {
			t.Errorf("a refused replica published version %d", version)
		}
		ok(t, first.Close())
		ok(t, first.tryOpen())
		ok(t, first.Close())
		first.options.Redis = second.options.Redis
		ok(t, first.tryOpen())
		ok(t, second.tryOpen())
	})
	t.Run("leave new rate limits to one of them", func(t *testing.T) {
		database := postgres.NewDatabase(t)
		a, b := open(t, database, quotaPolicy), open(t, database, quotaPolicy)
		a.customer()
		a.writePolicy(ratePolicy)
		ok(t, a.Step(t.Context()))
		if first, second := a.ask(1), b.ask(2); first.Held == 0 || !second.Unavailable {
			t.Errorf("got %+v and %+v", first, second)
		}
		mentions(t, b.get("/healthz").Body.String(), "--redis")
		ok(t, a.Close())
		ok(t, b.Step(t.Context()))
		if b.ask(3).Held == 0 {
			t.Error("the survivor did not take over")
		}
	})
	t.Run("keep storage errors to themselves", func(t *testing.T) {
		p := open(t, postgres.NewDatabase(t), quotaPolicy)
		p.run()
		last, watched := p.watch(nil, 0), make(chan int)
		go func() {
			request := &edgev1.WatchRequest{Proxy: proxy, Epoch: last.Epoch, Cursor: last.Cursor, PolicyVersion: last.PolicyVersion, WaitUs: time.Hour.Microseconds()}
			watched <- p.edge("Watch", request, &edgev1.WatchResponse{}).Code
		}()
		postgres.Kill()
		select {
		case code := <-watched:
			if code != http.StatusServiceUnavailable {
				t.Errorf("the watch ended with %d", code)
			}
		case <-time.After(15 * time.Second):
			t.Error("the watch outlived the database")
			<-watched
		}
		answer := p.edge("Sync", &edgev1.SyncRequest{Proxy: proxy}, &edgev1.SyncResponse{})
		if want := `{"code":"unavailable","message":"the ledger is unavailable; the call is safe to repeat"}`; answer.Body.String() != want {
			t.Errorf("got %s", answer.Body)
		}
		mentions(t, p.log.String(), "edge calls are failing")
		mentions(t, p.get("/healthz").Body.String(), "the database is unavailable")
	})
}
