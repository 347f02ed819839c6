package cli

import (
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
)

func pricesPolicy() string { return string(planetest.Must(os.ReadFile("testdata/prices.yaml"))) }

// pricedShell has a control plane whose clock the test moves. It starts at noon on 10 January 2027.
func pricedShell(t *testing.T) (*shell, *planetest.Plane) {
	t.Helper()
	s := newShell(t)
	p := planetest.Start(t, pricesPolicy(), server.Options{})
	site := httptest.NewServer(p.Handler())
	t.Cleanup(site.Close)
	s.env[serverVariable], s.env[adminTokenVariable], s.env["USER"] = site.URL, planetest.AdminToken, "ops"
	return s, p
}

// notes runs a command that must succeed, and returns its standard error too.
func (s *shell) notes(args ...string) (stdout, stderr string) {
	s.t.Helper()
	status, stdout, stderr := s.run(args...)
	if status != 0 {
		s.t.Fatalf("allot %q: %s", args, stderr)
	}
	return stdout, stderr
}

// followAdvice runs each command that a message offers, split into words by a real shell.
func (s *shell) followAdvice(message string, want int) {
	s.t.Helper()
	followed := 0
	for line := range strings.Lines(message) {
		if _, command, ok := strings.Cut(line, ": allot "); ok {
			words := planetest.Must(exec.CommandContext(s.t.Context(), "sh", "-c", `printf '%s\n' `+command).Output())
			s.ok(strings.Split(strings.TrimSuffix(string(words), "\n"), "\n")...)
			followed++
		}
	}
	if followed != want {
		s.t.Errorf("found %d commands, not %d, in\n%s", followed, want, message)
	}
}

func (s *shell) lacks(text string, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if strings.Contains(text, part) {
			s.t.Errorf("want no %s\nin\n%s", part, text)
		}
	}
}
