package cli

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
)

const policyFile = "../admin/testdata/policy.yaml"

// shell runs commands as a user would, with an environment and a folder of its own.
type shell struct {
	t     *testing.T
	dir   string
	env   map[string]string
	stdin string
}

func newShell(t *testing.T) *shell {
	t.Helper()
	t.Parallel()
	return &shell{t: t, dir: t.TempDir(), env: map[string]string{}}
}

// servingShell has a control plane, and the tokens for it.
func servingShell(t *testing.T) *shell {
	t.Helper()
	s := newShell(t)
	s.env[adminTokenVariable], s.env[edgeTokenVariable] = "admin-token", "edge-token"
	s.serve("--db", s.path("allot.db"))
	return s
}

func (s *shell) path(name string) string { return filepath.Join(s.dir, name) }

func (s *shell) write(name, text string) string {
	if err := os.WriteFile(s.path(name), []byte(text), 0o600); err != nil {
		s.t.Fatal(err)
	}
	return s.path(name)
}

func (s *shell) process(args []string, stdout, stderr *output) Process {
	if s.env[stripeKeyVariable] != "" && slices.Contains(args, "serve") && !slices.Contains(args, "--stripe-url") {
		s.t.Fatal("a server with a Stripe key needs --stripe-url, or it would call the real Stripe")
	}
	env := maps.Clone(s.env)
	return Process{Args: args, Getenv: func(name string) string { return env[name] }, Stdin: strings.NewReader(s.stdin), Stdout: stdout, Stderr: stderr}
}

func (s *shell) run(args ...string) (status int, stdout, stderr string) {
	var out, errs output
	return Run(s.t.Context(), s.process(args, &out, &errs)), out.String(), errs.String()
}

// ok runs a command that must succeed, and returns its standard output.
func (s *shell) ok(args ...string) string {
	s.t.Helper()
	status, stdout, stderr := s.run(args...)
	if status != 0 {
		s.t.Fatalf("allot %q: %s", args, stderr)
	}
	return stdout
}

// fails runs a command that must fail and print no answer, and returns its standard error.
func (s *shell) fails(args ...string) string {
	s.t.Helper()
	status, stdout, stderr := s.run(args...)
	if status == 0 || stdout != "" {
		s.t.Fatalf("allot %q gave status %d and %q", args, status, stdout)
	}
	return stderr
}

// has ignores how much space stands between words, which is a table's business.
func (s *shell) has(text string, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			s.t.Errorf("want %s\nin\n%s", part, text)
		}
	}
}

// output can be read while a server writes to it.
type output struct {
	mu      sync.Mutex
	text    strings.Builder
	written chan struct{}
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	select {
	case o.written <- struct{}{}:
	default:
	}
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

type served struct {
	stdout, log *output
	// stop interrupts the server, and returns its exit status.
	stop func() int
}

var servingURL = regexp.MustCompile(`https?://127\.0\.0\.1:\d+`)

// serve starts a control plane on a free port, and points the shell at it.
func (s *shell) serve(args ...string) served {
	s.t.Helper()
	ctx, interrupt := context.WithCancel(s.t.Context())
	ended := make(chan int, 1)
	server := served{stdout: &output{}, log: &output{written: make(chan struct{}, 1)}, stop: sync.OnceValue(func() int {
		interrupt()
		return <-ended
	})}
	process := s.process(append([]string{"serve", "--policy", policyFile, "--listen", "127.0.0.1:0"}, args...), server.stdout, server.log)
	go func() { ended <- Run(ctx, process) }()
	for s.env[serverVariable] = ""; s.env[serverVariable] == ""; {
		select {
		case <-server.log.written:
			s.env[serverVariable] = servingURL.FindString(server.log.String())
		case <-ended:
			s.t.Fatalf("allot serve: %s", server.log)
		}
	}
	s.t.Cleanup(func() { server.stop() })
	return server
}
