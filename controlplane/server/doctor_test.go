package server_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/allotproxy/allot/internal/testserver"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// findings has the replica store its status, and gives a line for each finding that is not "ok".
func (p *plane) findings() string {
	p.t.Helper()
	answer := p.call(http.MethodPost, "/allot.admin.v1.DoctorService/Diagnose", adminToken, "application/json", []byte("{}"))
	var report struct {
		Findings []struct{ Check, Status, Summary, Advice string }
	}
	ok(p.t, json.Unmarshal(answer.Body.Bytes(), &report))
	if len(report.Findings) == 0 {
		p.t.Fatalf("Diagnose: %s", answer.Body)
	}
	var lines strings.Builder
	for _, f := range report.Findings {
		if f.Status != "ok" {
			fmt.Fprintf(&lines, "%s %s: %s %s\n", f.Status, f.Check, f.Summary, f.Advice)
		}
	}
	return lines.String()
}

func (p *plane) wantNoFindings() {
	p.t.Helper()
	if found := p.findings(); found != "" {
		p.t.Errorf("the doctor finds:\n%s", found)
	}
}

// callAs is a Watch from a proxy with today's filter.
func (p *plane) callAs(name string, policyVersion int64) {
	p.edge("Watch", &edgev1.WatchRequest{Proxy: &edgev1.Proxy{Id: name + "-id", Name: name, NewestFormat: 2}, PolicyVersion: policyVersion}, &edgev1.WatchResponse{})
}

func sql(t *testing.T, database, statement string) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), database)
	ok(t, err)
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), statement)
	ok(t, err)
}

func TestTheDoctorOnProxies(t *testing.T) {
	p, now := prepare(t, ":memory:", quotaPolicy+"on_outage: deny\n"), time.Date(2027, 1, 10, 12, 0, 0, 0, time.UTC)
	p.options.Now = func() time.Time { return now }
	ok(t, p.tryOpen())
	mentions(t, p.findings(), "warning proxies: No proxy is connected")
	p.call(http.MethodPost, edgePath+"Sync", "wrong", "application/proto", nil)
	mentions(t, p.findings(), "problem proxies: Something has called as a proxy, with the wrong token")
	now = now.Add(time.Minute)
	p.callAs("good", 1)
	p.callAs("slow", 0)
	p.wantNoFindings()

	p.customer()
	p.ask(1)
	p.call(http.MethodPost, edgePath+"Sync", "wrong", "application/proto", nil)
	mentions(t, p.findings(), "warning proxies: Running a filter that is older than the control plane: envoy (proxy-1).", "with the wrong token")

	now = now.Add(2 * time.Minute)
	p.callAs("good", 1)
	p.callAs("slow", 0)
	found := p.findings()
	mentions(t, found, "problem proxies: Silent, and holding leases that no other proxy can use: envoy (proxy-1).",
		"problem proxies: Calling, but without the policy in force: slow (slow-id).")
	if strings.Count(found, "\n") != 2 {
		t.Errorf("the doctor finds more:\n%s", found)
	}
	mentions(t, p.get("/metrics").Body.String(), `allot_proxies_troubled{state="silent"} 1`, `allot_proxies_troubled{state="stuck"} 1`,
		`allot_proxies_troubled{state="outdated"} 0`, "allot_healthy 1")

	p.admin("ReleaseProxy", `{"proxy": "envoy"}`)
	p.callAs("slow", 1)
	p.wantNoFindings()
}

func TestTheDoctorOnReplicas(t *testing.T) {
	postgres, redis := testserver.Postgres(t), testserver.Redis(t)
	replica := func(t *testing.T, database, policy, redisURL string, skew time.Duration) *plane {
		t.Helper()
		p := prepare(t, database, policy)
		p.options.Redis, p.options.Now = redisURL, func() time.Time { return time.Now().Add(skew) }
		ok(t, p.tryOpen())
		p.callAs("good", 1)
		p.findings()
		return p
	}
	t.Run("that differ", func(t *testing.T) {
		database, other := postgres.NewDatabase(t), testserver.Redis(t)
		a := replica(t, database, ratePolicy, redis.URL(), 0)
		replica(t, database, ratePolicy+"# The same policy.\n", redis.URL(), 0)
		a.wantNoFindings()

		c := replica(t, database, ratePolicy+"shadow: true\n", other.URL(), -3*time.Second)
		mentions(t, a.findings(), "problem clocks: The clock of replica", "s behind the database's",
			"problem policy: The policy file of replica", "differs from version 2", "problem redis: These replicas do not use the same Redis")
		mentions(t, c.get("/metrics").Body.String(), "allot_replicas_disagree 1", "allot_redis_up 1", "allot_clock_skew_seconds -2.")

		ok(t, other.Client().ConfigSet(t.Context(), "maxmemory", "1").Err())
		c.writePolicy(ratePolicy + "limts: {}\n")
		ok(t, c.Step(t.Context()))
		mentions(t, c.findings(), "cannot use Redis", "is not in force", "limts")
		mentions(t, c.get("/metrics").Body.String(), "allot_redis_up 0")

		sql(t, database, "DELETE FROM replicas")
		mentions(t, a.findings(), "differs from version 2", "restart it or add a comment")
		mentions(t, a.get("/metrics").Body.String(), "allot_replicas_disagree 1")
		a.writePolicy(ratePolicy + "# Again.\n")
		ok(t, a.Step(t.Context()))
		a.wantNoFindings()

		c.findings()
		sql(t, database, "UPDATE replicas SET seen_us = seen_us - 20e6")
		mentions(t, a.findings(), "warning replicas: Replica", "has been silent for")
	})
	t.Run("that refuse a batch", func(t *testing.T) {
		database := postgres.NewDatabase(t)
		p := replica(t, database, quotaPolicy, "", 0)
		p.customer()
		sql(t, database, "ALTER TABLE leases ADD CHECK (account <> 'acme')")
		report := &edgev1.Report{Limit: p.policyIn(p.watch(nil, 0)).Limits[0].Id, Least: 1}
		p.edge("Sync", &edgev1.SyncRequest{Proxy: proxy, Batches: []*edgev1.Batch{{Account: "acme", Sequence: 1, Reports: []*edgev1.Report{report}}}}, &edgev1.SyncResponse{})
		mentions(t, p.findings(), "problem batches:", `is refusing the usage of account "acme"`)
	})
	t.Run("whose database fails", func(t *testing.T) {
		database := postgres.NewDatabase(t)
		p := replica(t, database, quotaPolicy, "", 0)
		sql(t, database, `CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
			CREATE TRIGGER disk_full BEFORE INSERT ON replicas EXECUTE FUNCTION fail()`)
		mentions(t, p.findings(), "problem database: The database can be read, but takes no writes.")
		mentions(t, p.get("/healthz").Body.String(), "the database takes no writes")
		mentions(t, p.get("/metrics").Body.String(), "allot_healthy 0")

		sql(t, database, "DROP TRIGGER disk_full ON replicas")
		p.wantNoFindings()
		mentions(t, p.get("/healthz").Body.String(), "ok")

		postgres.Kill()
		mentions(t, p.findings(), "problem database: The database cannot be reached")
	})
}
