package admin_test

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/server"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	adminToken = "admin-token"
	edgeToken  = "edge-token"
	service    = "/allot.admin.v1.AdminService/"
)

var start = time.Date(2027, 1, 10, 12, 0, 0, 0, time.UTC)

// plane is a whole control plane on loopback, with a clock that the test moves.
type plane struct {
	*server.Server
	t          *testing.T
	url        string
	policyFile string
	elapsed    atomic.Int64
}

func newPlane(t *testing.T) *plane {
	t.Helper()
	p := &plane{t: t, policyFile: filepath.Join(t.TempDir(), "policy.yaml")}
	p.writePolicy(must(os.ReadFile("testdata/policy.yaml")))
	p.Server = must(server.Open(t.Context(), server.Options{
		PolicyFile: p.policyFile, Database: ":memory:", AdminToken: adminToken, EdgeToken: edgeToken,
		Logger: slog.New(slog.DiscardHandler), Now: func() time.Time { return start.Add(time.Duration(p.elapsed.Load())) },
	}))
	web := httptest.NewUnstartedServer(p.Handler())
	web.Config.Protocols = h2c()
	web.Config.Protocols.SetHTTP1(true)
	web.Start()
	p.url = web.URL
	t.Cleanup(func() {
		web.Close()
		_ = p.Close()
	})
	return p
}

func h2c() *http.Protocols {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	return protocols
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (p *plane) writePolicy(source []byte) {
	if err := os.WriteFile(p.policyFile, source, 0o600); err != nil {
		p.t.Fatal(err)
	}
}

func (p *plane) post(path, token, contentType string, body []byte) (status int, answer string) {
	request := must(http.NewRequestWithContext(p.t.Context(), http.MethodPost, p.url+path, bytes.NewReader(body)))
	request.Header.Set("Content-Type", contentType)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		p.t.Fatal(err)
	}
	defer response.Body.Close()
	return response.StatusCode, strings.TrimSpace(string(must(io.ReadAll(response.Body))))
}

// report has proxy p1 report 30 units of acme's, and take a lease of 10.
func (p *plane) report() {
	const one = int64(amount.One)
	request := &edgev1.SyncRequest{
		Proxy: &edgev1.Proxy{Id: "p1", Name: "envoy"}, PolicyVersion: 1,
		Batches: []*edgev1.Batch{{Account: "acme", Sequence: 1, AccountVersion: 1, Reports: []*edgev1.Report{{
			Limit: terms.ID("units"), Kind: edgev1.Kind_KIND_QUOTA, PeriodStartUs: start.UnixMicro(), Least: one, Need: 10 * one,
			Tallies: []*edgev1.Tally{{Route: terms.ID("GET /a"), Hour: start.Unix() / 3600, Amount: 30 * one, Requests: 30}},
		}}}},
	}
	if status, answer := p.post("/allot.edge.v1.EdgeService/Sync", edgeToken, "application/proto", must(request.MarshalVT())); status != http.StatusOK {
		p.t.Fatal(answer)
	}
}

// upgradeProxy gives proxy p1 today's filter.
func (p *plane) upgradeProxy() {
	request := &edgev1.SyncRequest{Proxy: &edgev1.Proxy{Id: "p1", Name: "envoy", NewestFormat: 2}, PolicyVersion: 1}
	if status, answer := p.post("/allot.edge.v1.EdgeService/Sync", edgeToken, "application/proto", must(request.MarshalVT())); status != http.StatusOK {
		p.t.Fatal(answer)
	}
	if err := p.Step(p.t.Context()); err != nil {
		p.t.Fatal(err)
	}
}
