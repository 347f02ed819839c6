package harness

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/e2e/internal/child"
	"github.com/allotproxy/allot/internal/testserver"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

// WebhookSecret signs the webhooks of every control plane that the harness starts.
const WebhookSecret = "whsec_d2ViaG9vay1zZWNyZXQtZm9yLXRlc3RzLTAx"

// PlaneOptions choose a control plane.
type PlaneOptions struct {
	// Policy is the path of a policy file. The control plane reads a copy.
	Policy string
	// Database and Redis are --db and --redis. The default is a fresh SQLite file.
	Database, Redis string
	// WebhookURL is --webhook-url. Webhooks are signed with WebhookSecret.
	WebhookURL string
	// Process runs the real `allot serve`, which can be killed and restarted. It
	// keeps real time, and has no Clock, AwaitPush or EdgeCalls.
	Process bool
}

// ControlPlane is one running replica.
type ControlPlane struct {
	Address netip.AddrPort
	Admin   adminv1connect.AdminServiceClient
	Clock   *Clock

	options PlaneOptions
	log     string
	tap     *tap
	process *child.Process
	// handler and close belong to a control plane in this process.
	handler atomic.Pointer[http.Handler]
	close   func()
}

// StartControlPlane returns once the control plane is ready.
func StartControlPlane(tb testing.TB, options PlaneOptions) *ControlPlane {
	tb.Helper()
	plane := &ControlPlane{}
	plane.prepare(tb, options)
	if !options.Process {
		plane.Clock, plane.tap = startClock(), newTap()
	}
	plane.start(tb)
	return plane
}

func (p *ControlPlane) prepare(tb testing.TB, options PlaneOptions) {
	tb.Helper()
	dir := tb.TempDir()
	source, err := os.ReadFile(options.Policy)
	Must(tb, err)
	options.Policy = filepath.Join(dir, filepath.Base(options.Policy))
	options.Database = cmp.Or(options.Database, filepath.Join(dir, "allot.db"))
	p.options = options
	p.WritePolicy(tb, string(source))
}

// Replace starts an in-process control plane afresh at the same address: another
// policy, an empty SQLite ledger, and the Clock back at Epoch. This lets a proxy
// serve many policies for one compilation. It may still report usage from before,
// so do not use an account's id twice.
func (p *ControlPlane) Replace(tb testing.TB, policy string) {
	tb.Helper()
	closeOld := p.close
	p.prepare(tb, PlaneOptions{Policy: policy})
	p.Clock = startClock()
	p.open(tb)
	closeOld()
	p.AwaitPush(tb)
}

// Replica starts another control plane on the same policy file, stores and clock.
func (p *ControlPlane) Replica(tb testing.TB) *ControlPlane {
	tb.Helper()
	replica := &ControlPlane{options: p.options, Clock: p.Clock, tap: p.tap}
	replica.start(tb)
	return replica
}

// URL is ALLOT_SERVER.
func (p *ControlPlane) URL() string { return "http://" + p.Address.String() }

// WritePolicy replaces the policy file, as an editor would. It does not wait for the reload.
func (p *ControlPlane) WritePolicy(tb testing.TB, source string) {
	tb.Helper()
	Must(tb, os.WriteFile(p.options.Policy+".new", []byte(source), 0o600))
	Must(tb, os.Rename(p.options.Policy+".new", p.options.Policy))
}

// Process is the running `allot serve`, or nil for a control plane in this process.
func (p *ControlPlane) Process() *child.Process { return p.process }

// Restart starts a killed `allot serve` again, on the same port and stores.
func (p *ControlPlane) Restart(tb testing.TB) {
	tb.Helper()
	args := []string{"serve", "--policy", p.options.Policy, "--db", p.options.Database, "--listen", p.Address.String()}
	if p.options.Redis != "" {
		args = append(args, "--redis", p.options.Redis)
	}
	if p.options.WebhookURL != "" {
		args = append(args, "--webhook-url", p.options.WebhookURL)
	}
	var err error
	p.process, err = child.Start(p.Command(tb, args...), p.log)
	Must(tb, err)
	ctx, cancel := context.WithTimeout(tb.Context(), startPatience)
	defer cancel()
	Must(tb, p.process.Await(ctx, func() error { return child.Healthy(ctx, p.URL()+"/healthz") }))
}

// Command is the allot command, with the environment for this control plane.
func (p *ControlPlane) Command(tb testing.TB, args ...string) *exec.Cmd {
	tb.Helper()
	command := exec.Command(Build(tb, "bin/allot"), args...)
	command.Env = append(os.Environ(), "ALLOT_SERVER="+p.URL(), "ALLOT_ADMIN_TOKEN="+AdminToken, "ALLOT_EDGE_TOKEN="+EdgeToken,
		"ALLOT_WEBHOOK_SECRET="+WebhookSecret, "ALLOT_STRIPE_KEY=") // A developer's own key must not reach Stripe from a test.
	return command
}

func (p *ControlPlane) start(tb testing.TB) {
	tb.Helper()
	p.log = filepath.Join(tb.TempDir(), "allot.log")
	showOnFailure(tb, p.log)
	if p.options.Process {
		p.Address = netip.MustParseAddrPort(fmt.Sprintf("127.0.0.1:%d", testserver.FreePort(tb)))
		tb.Cleanup(func() {
			if p.process != nil {
				p.process.Kill()
			}
		})
		p.Restart(tb)
	} else {
		p.open(tb)
		p.Address = Serve(tb, p.tap.around(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			(*p.handler.Load()).ServeHTTP(w, r)
		})))
	}
	p.Admin = adminv1connect.NewAdminServiceClient(adminClient{}, p.URL())
}

func (p *ControlPlane) open(tb testing.TB) {
	tb.Helper()
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	Must(tb, err)
	tb.Cleanup(func() { log.Close() })
	// The test's own context ends before its proxies do.
	ctx, stop := context.WithCancel(context.WithoutCancel(tb.Context()))
	tb.Cleanup(stop)
	plane, err := server.Open(ctx, server.Options{
		PolicyFile:    p.options.Policy,
		Database:      p.options.Database,
		Redis:         p.options.Redis,
		AdminToken:    AdminToken,
		EdgeToken:     EdgeToken,
		WebhookURL:    p.options.WebhookURL,
		WebhookSecret: WebhookSecret,
		Now:           p.Clock.Now,
		Logger:        slog.New(slog.NewTextHandler(log, nil)),
	})
	Must(tb, err)
	var running sync.WaitGroup
	running.Go(func() {
		if err := plane.Run(ctx); err != nil && ctx.Err() == nil {
			tb.Errorf("the control plane stopped: %v", err)
		}
	})
	p.close = sync.OnceFunc(func() {
		stop()
		running.Wait()
		if err := plane.Close(); err != nil {
			tb.Errorf("close the control plane: %v", err)
		}
	})
	tb.Cleanup(p.close)
	p.handler.Store(new(plane.Handler()))
}

// adminClient sends the admin token with each call.
type adminClient struct{}

func (adminClient) Do(request *http.Request) (*http.Response, error) {
	request.Header.Set("Authorization", "Bearer "+AdminToken)
	return http.DefaultClient.Do(request)
}

func showOnFailure(tb testing.TB, log string) {
	tb.Helper()
	tb.Cleanup(func() {
		if tail := child.Tail(log); tb.Failed() && tail != "" {
			tb.Logf("the end of %s:\n%s", filepath.Base(log), tail)
		}
	})
}
