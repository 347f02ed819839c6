// Package planetest runs a control plane for a test, with a clock that the test
// moves and a proxy whose reports the test writes.
package planetest

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/internal/testserver"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

// AdminToken opens every control plane that a test gives no other.
const AdminToken = "admin-token-for-tests"

const edgeToken = "edge-token-for-tests"

// Plane is one replica. Its clock starts at noon on 10 January 2027.
type Plane struct {
	*server.Server
	Options  server.Options
	Admin    adminv1connect.AdminServiceClient
	Billing  adminv1connect.BillingServiceClient
	Stripe   adminv1connect.StripeServiceClient
	Webhooks adminv1connect.WebhookServiceClient

	tb      testing.TB
	log     string
	clockUS *atomic.Int64
	batches *atomic.Uint64
}

// EachDatabase passes a maker of empty databases of each kind.
func EachDatabase[T interface {
	testing.TB
	Run(string, func(T)) bool
}](t T, run func(t T, fresh func(testing.TB) string)) {
	t.Run("sqlite", func(t T) { run(t, SQLite) })
	t.Run("postgres", func(t T) { run(t, testserver.Postgres(t).NewDatabase) })
}

// SQLite gives the path of a new database.
func SQLite(tb testing.TB) string {
	tb.Helper()
	return filepath.Join(tb.TempDir(), "allot.db")
}

// PolicyFile gives the path of a new file with a policy in it.
func PolicyFile(tb testing.TB, policy string) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "policy.yaml")
	Check(tb, os.WriteFile(path, []byte(policy), 0o600))
	return path
}

// Start opens a control plane on the text of a policy.
func Start(tb testing.TB, policy string, options server.Options) *Plane {
	tb.Helper()
	dir := tb.TempDir()
	p := &Plane{tb: tb, log: filepath.Join(dir, "log"), clockUS: &atomic.Int64{}, batches: &atomic.Uint64{}}
	p.SetTime("2027-01-10 12:00")
	log := Must(os.Create(p.log))
	tb.Cleanup(func() { log.Close() })
	options.PolicyFile, options.Database = PolicyFile(tb, policy), cmp.Or(options.Database, ":memory:")
	if options.ShowToken == nil {
		options.AdminToken = AdminToken
	}
	options.EdgeToken, options.Now = edgeToken, p.Now
	options.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	p.Options = options
	p.open()
	return p
}

func (p *Plane) open() {
	opened, err := server.Open(p.tb.Context(), p.Options)
	Check(p.tb, err)
	p.tb.Cleanup(func() { _ = opened.Close() })
	p.Server = opened
	client := caller{p, p.Options.AdminToken}
	p.Admin = adminv1connect.NewAdminServiceClient(client, "http://127.0.0.1")
	p.Stripe = adminv1connect.NewStripeServiceClient(client, "http://127.0.0.1")
	p.Webhooks = adminv1connect.NewWebhookServiceClient(client, "http://127.0.0.1")
	p.Billing = adminv1connect.NewBillingServiceClient(client, "http://127.0.0.1")
}

// Replica opens another control plane on the same policy, database and clock.
func (p *Plane) Replica() *Plane {
	replica := *p
	replica.open()
	return &replica
}

// Restart closes the control plane, and opens it with its Options as they now are.
func (p *Plane) Restart() {
	Check(p.tb, p.Close())
	p.open()
}

// Now reads the clock.
func (p *Plane) Now() time.Time { return time.UnixMicro(p.clockUS.Load()).UTC() }

// Time reads a UTC time such as "2027-01-31 23:59".
func Time(text string) time.Time { return Must(time.Parse("2006-01-02 15:04", text)) }

// SetTime moves the clock.
func (p *Plane) SetTime(text string) { p.clockUS.Store(Time(text).UnixMicro()) }

// Pass moves the clock on.
func (p *Plane) Pass(length time.Duration) { p.clockUS.Add(length.Microseconds()) }

// Work does one pass of the background work.
func (p *Plane) Work() {
	p.tb.Helper()
	Check(p.tb, p.Step(p.tb.Context()))
}

// WorkAt moves the clock and does a pass.
func (p *Plane) WorkAt(text string) {
	p.tb.Helper()
	p.SetTime(text)
	p.Work()
}

// UsePolicy puts another policy in force.
func (p *Plane) UsePolicy(source string) {
	Check(p.tb, os.WriteFile(p.Options.PolicyFile, []byte(source), 0o600))
	p.Work()
	if log := p.Log(); strings.Contains(log, "faulty") {
		p.tb.Fatal(log)
	}
}

// Log is all that has been logged, at every level.
func (p *Plane) Log() string { return string(Must(os.ReadFile(p.log))) }

// Stored is every byte of a SQLite database, its log included.
func (p *Plane) Stored() (content string) {
	for _, name := range Must(filepath.Glob(p.Options.Database + "*")) {
		content += string(Must(os.ReadFile(name)))
	}
	return content
}

// caller goes straight to the handler.
type caller struct {
	plane *Plane
	token string
}

func (c caller) Do(request *http.Request) (*http.Response, error) {
	request.Header.Set("Authorization", "Bearer "+c.token)
	recorder := httptest.NewRecorder()
	c.plane.Handler().ServeHTTP(recorder, request)
	return recorder.Result(), nil
}

// CPUTime is what this process has used, which leaves out PostgreSQL's share.
func CPUTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // It fails only for a bad argument.
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// Must panics on an error.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// Check ends the test on an error.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Same fails the test unless two values print alike.
func Same[T any](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		tb.Errorf("%s:\n got %v\nwant %v", what, got, want)
	}
}
