package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
)

// asFirstRelease stands for the first release, which lacks some calls and refuses JSON fields that it
// does not know. It skipped unknown protobuf fields, so a change that is sent as protobuf fails the test.
func asFirstRelease(t *testing.T, current http.Handler) http.HandlerFunc {
	t.Helper()
	later := map[string][]string{
		"UpdateAccount":    {"dryRun", "at", "atPeriodEnd", "reprice", "clearOverrides"},
		"RenewAccount":     {"idempotencyKey"},
		"ExportStatements": {"stretchColumns"},
	}
	return func(w http.ResponseWriter, r *http.Request) {
		call := path.Base(r.URL.Path)
		if call == "ListScheduledChanges" {
			http.NotFound(w, r)
			return
		}
		body := planetest.Must(io.ReadAll(r.Body))
		var fields map[string]json.RawMessage
		if err := json.Unmarshal(body, &fields); err != nil && later[call] != nil {
			t.Errorf("%s was not sent as JSON", call)
		}
		for _, name := range later[call] {
			if fields[name] != nil {
				w.Header().Set("Content-Type", "application/json")
				w.WriteHeader(http.StatusBadRequest)
				fmt.Fprintf(w, `{"code": "invalid_argument", "message": "unmarshal message: proto: (line 1:14): unknown field \"%s\""}`, name)
				return
			}
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		current.ServeHTTP(w, r)
	}
}

func TestAnOlderControlPlaneDoesNothingThatWasNotAsked(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	older := httptest.NewServer(asFirstRelease(t, p.Handler()))
	defer older.Close()
	s.env[serverVariable] = older.URL

	before := s.ok("audit")
	for _, command := range []string{
		"account update acme --plan free --dry-run", "account update acme --plan free --at period-end", "account update acme --plan free --at 2027-03-01",
		"account update acme --plan free --reprice", "account update acme --plan free --clear-overrides", "account renew acme --idempotency-key k",
		"export statements --stretch-columns", "account scheduled",
	} {
		refusal := s.fails(strings.Fields(command)...)
		s.has(refusal, "the control plane is older than this command")
		s.lacks(refusal, "try again")
	}
	planetest.Same(t, "the audit log", s.ok("audit"), before)

	s.has(s.ok("account", "update", "acme", "--plan", "free"), "acme free active")
	s.has(s.ok("account", "show", "acme"), "acme free active")
	s.ok("account", "renew", "acme")
	planetest.Same(t, "renewals", strings.Count(s.ok("audit"), "account.renew"), 1)
}

func TestARenewalWhoseAnswerIsLostCanBeRetried(t *testing.T) {
	s, p := pricedShell(t)
	p.Create("acme", "pro")
	var calls atomic.Int32
	lossy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		p.Handler().ServeHTTP(httptest.NewRecorder(), r)
		w.WriteHeader(http.StatusBadGateway)
	}))
	defer lossy.Close()
	_, key, _ := strings.Cut(s.fails("account", "renew", "acme", "--server", lossy.URL), "pass --idempotency-key ")
	planetest.Same(t, "calls", calls.Load(), 1)
	_, notes := s.notes("account", "renew", "acme", "--idempotency-key", strings.TrimSpace(key))
	s.has(notes, "Already renewed")
	planetest.Same(t, "renewals", strings.Count(s.ok("audit"), "account.renew"), 1)
}
