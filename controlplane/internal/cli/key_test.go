package cli

import (
	"encoding/hex"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/controlplane/server"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

func routedPolicy() string {
	return pricesPolicy() + "routes:\n  GET /v1/items: {charge: {units: 1}}\n  GET,PUT /v1/items/:id: {charge: {units: 1}}\n"
}

// servePlane points the shell at a new control plane on routedPolicy.
func (s *shell) servePlane(database string) *planetest.Plane {
	p := planetest.Start(s.t, routedPolicy(), server.Options{Database: database})
	s.pointAt(p)
	return p
}

func (s *shell) pointAt(p *planetest.Plane) {
	site := httptest.NewServer(p.Handler())
	s.t.Cleanup(site.Close)
	s.env[serverVariable], s.env[adminTokenVariable] = site.URL, planetest.AdminToken
}

// secret runs a command that must print a key alone.
func (s *shell) secret(args ...string) string {
	s.t.Helper()
	words := strings.Fields(s.ok(args...))
	if len(words) != 1 {
		s.t.Fatalf("the key is not alone: %q", words)
	}
	return words[0]
}

func (s *shell) firstKeyID() string {
	return strings.Fields(strings.Split(s.ok("key", "list", "acme"), "\n")[1])[0]
}

// stored gives every byte of SQLite's files, or every row of PostgreSQL's tables with its binary values decoded.
func stored(t *testing.T, p *planetest.Plane) string {
	t.Helper()
	if !strings.HasPrefix(p.Options.Database, "postgres") {
		return p.Stored()
	}
	db := planetest.Must(store.Open(t.Context(), p.Options.Database))
	defer db.Close()
	var all strings.Builder
	planetest.Check(t, db.Read(t.Context(), func(tx *store.Tx) error {
		column := func(query string) (texts []string) {
			tx.Query(query, nil, func(row store.Row) {
				texts = append(texts, "")
				row.Scan(&texts[len(texts)-1])
			})
			return texts
		}
		for _, table := range column("SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema()") {
			for _, row := range column(fmt.Sprintf("SELECT t::text FROM %s t", table)) {
				all.WriteString(row)
				for part := range strings.SplitSeq(row, `\x`) {
					decoded, _ := hex.DecodeString(part) // It stops where the value does.
					all.Write(decoded)
				}
			}
		}
		return nil
	}))
	return all.String()
}

func TestAKeysLife(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		s := newShell(t)
		p := s.servePlane(fresh(t))
		p.Create("acme", "pro")
		s.has(s.fails("key", "create", "acme", "--expires", "2027-01-01"), "is in the past")
		s.has(s.fails("key", "create", "acme", "--expires", "soon"), "write never")
		s.has(s.fails("key", "create", "acme", "--route", "GET /v1/item"), `did you mean "GET /v1/items"`)
		first := s.secret("key", "create", "acme", "--expires", "2027-02-01", "--route", "GET /v1/items", "--route", "GET,PUT /v1/items/:id")
		id := s.firstKeyID()
		s.has(s.ok("key", "list", "acme"), "PREFIX LAST USED EXPIRES ROUTES", first[:9]+" - 2027-02-01T00:00:00Z GET /v1/items; GET,PUT /v1/items/:id")

		s.has(s.fails("key", "rotate", id), "--grace 24h", "--grace 0s")
		s.has(s.fails("key", "rotate", id, "--grace", "-1h"), "write a length")
		s.lacks(s.fails("key", "rotate", first, "--grace", "1h"), first)
		second := s.secret("key", "rotate", id, "--grace", "2d")
		used, _ := render.ParseKeyID(id)
		p.Sync(&edgev1.SyncRequest{Proxy: &edgev1.Proxy{Id: "p", NewestFormat: 2}, UsedKeys: []uint64{used}})
		p.Work()
		s.has(s.ok("key", "list", "acme"), id+" acme active", second[:9]+" 2027-01-10T12:00:00Z 2027-02-01T00:00:00Z 2027-01-12T12:00:00Z GET")

		for _, name := range []string{s.path("a.csv"), s.path("a.jsonl")} {
			s.ok("account", "export", name)
			s.has(s.ok("account", "import", name), "0 new, 0 updated, 1 unchanged; 0 new keys")
			other := &shell{t: t, dir: s.dir, env: map[string]string{}}
			other.servePlane(fresh(t))
			other.ok("account", "import", name)
			s.has(other.ok("key", "revoke", second), id+" acme revoked", "2027-02-01T00:00:00Z GET /v1/items; GET,PUT /v1/items/:id")
		}

		p.SetTime("2027-02-01 00:00")
		s.has(s.ok("key", "list", "acme"), id+" acme expired")
		third, notes := s.notes("key", "rotate", id, "--grace", "0s")
		s.followAdvice(notes, 1)
		s.has(s.ok("key", "update", id, "--clear-routes", "--json"), `"expiresAt": null, "expired": false, "routes": []`)
		s.has(s.ok("key", "revoke", strings.TrimSpace(third)), id+" acme revoked")

		const short, long = "hunter2-imported", "sk_live_0123456789abcdefghijklmnopqrstuv"
		s.ok("account", "import", s.write("clear.csv", "account,key\nacme,"+short+"\nacme,"+long))
		listed, database := s.ok("key", "list", "acme"), stored(t, p)
		s.has(listed, " sk_live_01 ")
		s.has(database, "sk_live_01", "key.rotate")
		for place, text := range map[string]string{"list": listed, "log": p.Log(), "audit log": s.ok("audit"), "database": database, "export": s.ok("account", "export")} {
			for _, hidden := range []string{first[9:], second[9:], strings.TrimSpace(third)[9:], short[:7], long[10:]} {
				if strings.Contains(text, hidden) {
					t.Errorf("the %s has %q", place, hidden)
				}
			}
		}
	})
}

func TestAProxyThatIsTooOldIsNamed(t *testing.T) {
	s := newShell(t)
	p := s.servePlane("")
	p.Create("acme", "pro")
	s.ok("key", "create", "acme")
	p.Sync(&edgev1.SyncRequest{Proxy: &edgev1.Proxy{Id: "p1", Name: "envoy-1"}, PolicyVersion: 1})
	s.lacks(s.ok("proxy", "list"), "NOTE", "too old")
	s.has(s.fails("key", "rotate", s.firstKeyID(), "--grace", "1h"), `too old for a rotated key, and would refuse its calls: "envoy-1"`)

	p.UsePolicy(routedPolicy() + "  POST /{model}:generate: {charge: {units: 1}}\n")
	s.has(s.ok("proxy", "list"), "too old for the policy in force, and runs the last that it can (version 1)")
	s.has(s.ok("proxy", "list", "--json"), `"newestFormat": 1, "tooOld": true`)
	p.Pass(time.Minute)
	s.secret("key", "rotate", s.firstKeyID(), "--grace", "1h")
}

func TestAnOlderControlPlaneCannotSkipAKeysRestrictions(t *testing.T) {
	s := newShell(t)
	p := s.servePlane("")
	var sentAs []string
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if path.Base(r.URL.Path) == "ImportAccounts" {
			sentAs = append(sentAs, r.Header.Get("Content-Type"))
		}
		p.Handler().ServeHTTP(w, r)
	}))
	s.env[serverVariable] = site.URL
	for _, cells := range []string{",", "2028-01-01,", ",default"} {
		s.ok("account", "import", s.write("a.csv", "account,plan,key,key_expires_at,key_routes\nacme,pro,first-secret,"+cells))
	}
	site.Close()
	planetest.Same(t, "encodings, of which only JSON refuses an unknown field", sentAs, []string{"application/proto", "application/json", "application/json"})
}
