package dist

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/child"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

// startPatience allows for compiling the filter on a loaded machine.
const startPatience = 3 * time.Minute

// user has an allot command, an empty folder, and nothing from the repository.
type user struct {
	t       *testing.T
	program string
	dir     string
	env     []string
}

func newUser(t *testing.T, program string) *user {
	t.Helper()
	return &user{t: t, program: program, dir: t.TempDir(), env: []string{
		"PATH=" + filepath.Dir(program) + ":" + os.Getenv("PATH"),
		"ALLOT_ADMIN_TOKEN=" + harness.AdminToken, "ALLOT_EDGE_TOKEN=" + harness.EdgeToken,
	}}
}

func (u *user) command(program string, args ...string) *exec.Cmd {
	command := exec.Command(program, args...)
	command.Dir, command.Env = u.dir, u.env
	return command
}

func (u *user) allot(args ...string) string {
	u.t.Helper()
	return succeed(u.t, u.command(u.program, args...))
}

// start runs a server until the test ends, and returns once it is ready.
func (u *user) start(ready func() error, program string, args ...string) (log string) {
	u.t.Helper()
	log = filepath.Join(u.t.TempDir(), "log")
	process, err := child.Start(u.command(program, args...), log)
	harness.Must(u.t, err)
	u.t.Cleanup(func() {
		if process.Kill(); u.t.Failed() {
			u.t.Logf("the end of %s's log:\n%s", filepath.Base(program), child.Tail(log))
		}
	})
	ctx, cancel := context.WithTimeout(u.t.Context(), startPatience)
	defer cancel()
	harness.Must(u.t, process.Await(ctx, ready))
	return log
}

// serve runs the control plane on the starter policy, with some settings added.
// Later commands find it through ALLOT_SERVER.
func (u *user) serve(schemeAndHost, settings string, flags ...string) {
	u.t.Helper()
	port := testserver.FreePort(u.t)
	u.env = append(u.env, fmt.Sprintf("ALLOT_SERVER=%s:%d", schemeAndHost, port))
	u.allot("init")
	harness.Must(u.t, os.WriteFile(filepath.Join(u.dir, "policy.yaml"), append(read(u.t, u.dir, "policy.yaml"), settings...), 0o600))
	args := []string{"serve", "--policy", "policy.yaml", "--db", "allot.db", "--listen", fmt.Sprintf("127.0.0.1:%d", port)}
	u.start(func() error { return u.command(u.program, "policy").Run() }, u.program, append(args, flags...)...)
}

// proxy runs an Envoy on what `allot envoy` writes, unchanged.
func (u *user) proxy(envoy string, flags ...string) (client *harness.Client, log string) {
	u.t.Helper()
	address := fmt.Sprintf("127.0.0.1:%d", testserver.FreePort(u.t))
	var written struct{ Config string }
	output := u.allot(append([]string{"envoy", "--json", "--listen", address, "--admin", "127.0.0.1:0"}, flags...)...)
	harness.Must(u.t, json.Unmarshal([]byte(output), &written))
	client = &harness.Client{URL: "http://" + address, HTTP: &http.Client{Timeout: time.Minute}}
	return client, u.start(func() error {
		response, err := client.Try(u.t.Context(), "GET /", nil, "Authorization: Bearer nobody's")
		if err != nil {
			return err
		}
		return harness.Equal("the status for an unknown key", response.Status, http.StatusUnauthorized)
	}, envoy, "-c", written.Config, "--disable-hot-restart", "--concurrency", "1", "--log-level", "warn", "--file-flush-interval-msec", "100")
}

// succeed gives the standard output of a command that must not fail.
func succeed(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	var complaints bytes.Buffer
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", command, err, output, &complaints)
	}
	return strings.TrimSpace(string(output))
}

// fail runs a command that must fail, and say why.
func fail(t *testing.T, command *exec.Cmd, why string) {
	t.Helper()
	if output, err := command.CombinedOutput(); err == nil || !strings.Contains(string(output), why) {
		t.Errorf("%s: want a failure that says %q, got %v and\n%s", command, why, err, output)
	}
}

func read(t *testing.T, path ...string) []byte {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(path...))
	harness.Must(t, err)
	return content
}

func oldEnvoy(t *testing.T) string {
	t.Helper()
	return testserver.Need(t, "run `make .tools/bin/envoy-old`", harness.Path(".tools/bin/envoy-old"))
}
