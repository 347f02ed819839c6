package main

import (
	"bufio"
	"bytes"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

func TestPrintedCallsWork(t *testing.T) {
	t.Parallel()
	policies, err := filepath.Glob(harness.Path("examples/*.yaml"))
	harness.Must(t, err)
	if len(policies) == 0 {
		t.Fatal("there are no examples")
	}
	for _, policy := range append(policies, "e2e/cmd/demo/testdata/own.yaml") {
		t.Run(filepath.Base(policy), func(t *testing.T) {
			demo := start(t, "--policy", policy, "--host", "wazero")
			demo.tryCalls(t)
			demo.end(t, demo.command.Process.Pid, syscall.SIGTERM, 0)
		})
	}
}

func TestOnEnvoyUntilCtrlC(t *testing.T) {
	t.Parallel()
	demo := start(t, "--envoy", harness.EnvoyBinary(t))
	harness.Must(t, harness.Equal("the number of children", len(demo.children), 2))
	demo.tryCalls(t)

	// The three calls cost 7.1, and getting ready cost nothing.
	demo.awaitUsed(t, "7.1")
	if usage := demo.lines("ALLOT_SERVER=")[0]; !strings.Contains(usage, harness.AdminToken) {
		t.Errorf("the environment's admin token is not in use: %s", usage)
	}
	// A terminal signals the whole foreground group.
	demo.end(t, -demo.command.Process.Pid, syscall.SIGINT, 0)
}

func TestGRPCOnEnvoy(t *testing.T) {
	t.Parallel()
	demo := start(t, "--policy", "examples/grpc.yaml", "--envoy", harness.EnvoyBinary(t))
	demo.tryCalls(t)
	demo.awaitUsed(t, "13")
	demo.end(t, demo.command.Process.Pid, syscall.SIGTERM, 0)
}

func TestAChildsDeathEndsTheRest(t *testing.T) {
	t.Parallel()
	demo := start(t, "--envoy", harness.EnvoyBinary(t))
	demo.end(t, demo.children[0], syscall.SIGKILL, 1)
	if !strings.Contains(demo.complaints.String(), "killed") {
		t.Errorf("it says %q", &demo.complaints)
	}
}

func TestWithoutEnvoyAndKilledOutright(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux ends a child with its parent")
	}
	t.Parallel()
	demo := start(t, "--host", "envoy", "--envoy", "")
	if !strings.Contains(demo.output[0], "the wazero host runs the filter") {
		t.Errorf("it begins with %q", demo.output[0])
	}
	demo.end(t, demo.command.Process.Pid, syscall.SIGKILL, -1)
}

func TestATakenPortIsPassedOver(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Must(t, err)
	usual := int(addressOf(taken).Port())
	harness.Must(t, harness.Equal("the port while it is taken", (&system{}).portOrAny(usual), 0))
	harness.Must(t, taken.Close())
	harness.Must(t, harness.Equal("the port once it is free", (&system{}).portOrAny(usual), usual))
}

// running is a demo that has printed its guide.
type running struct {
	command    *exec.Cmd
	output     []string
	complaints bytes.Buffer
	children   []int
}

func start(t *testing.T, args ...string) *running {
	t.Helper()
	harness.Build(t, "bin/allot")
	harness.Build(t, "bin/allot.wasm")
	demo := &running{command: exec.CommandContext(t.Context(), harness.Build(t, "bin/allot-demo"), append(args, "--any-ports", "--state", t.TempDir())...)}
	demo.command.Dir, demo.command.Stderr = harness.Path("."), &demo.complaints
	demo.command.Env = append(os.Environ(), "ALLOT_ADMIN_TOKEN="+harness.AdminToken)
	demo.command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	output, err := demo.command.StdoutPipe()
	harness.Must(t, err)
	harness.Must(t, demo.command.Start())
	for lines := bufio.NewScanner(output); !slices.Contains(demo.output, lastLine); {
		if !lines.Scan() {
			t.Fatalf("the demo ended: %v\n%s", demo.command.Wait(), &demo.complaints)
		}
		demo.output = append(demo.output, lines.Text())
	}
	for pid, parent := range processes(t) {
		if parent == demo.command.Process.Pid {
			demo.children = append(demo.children, pid)
		}
	}
	if len(demo.children) == 0 {
		t.Fatal("the demo has no child")
	}
	return demo
}

func (r *running) lines(prefix string) []string {
	return slices.DeleteFunc(slices.Clone(r.output), func(line string) bool { return !strings.HasPrefix(line, prefix) })
}

func (r *running) tryCalls(t *testing.T) {
	t.Helper()
	testserver.Need(t, "install it", "curl")
	calls := append(r.lines("curl "), r.lines("printf ")...)
	if len(calls) == 0 {
		t.Fatalf("there are no calls in %q", r.output)
	}
	want := regexp.MustCompile(`^HTTP/\S+ 200`)
	for _, call := range calls {
		response := shell(t, call)
		// gRPC answers 200 to a failure too.
		failed := strings.Contains(call, "application/grpc") && !strings.Contains(response, "grpc-status: 0\r\n")
		if failed || !want.MatchString(response) {
			t.Errorf("%s\n%s", call, response)
		}
		want = regexp.MustCompile(`^HTTP/\S+ 20`)
	}
}

// awaitUsed runs the printed usage command until some limit shows an amount.
func (r *running) awaitUsed(t *testing.T, amount string) {
	t.Helper()
	used := regexp.MustCompile(`"used": ?"` + regexp.QuoteMeta(amount) + `"`)
	harness.Eventually(t, func() error {
		return harness.Equal("whether "+amount+" is used", used.MatchString(shell(t, r.lines("ALLOT_SERVER=")[0]+" --json")), true)
	})
}

// end signals a process, and wants the demo to exit with a code and leave no child.
func (r *running) end(t *testing.T, pid int, signal syscall.Signal, code int) {
	t.Helper()
	harness.Must(t, syscall.Kill(pid, signal))
	_ = r.command.Wait() // The code is read below.
	harness.Must(t, harness.Equal("the exit code", r.command.ProcessState.ExitCode(), code))
	harness.Eventually(t, func() error {
		alive := processes(t)
		return harness.Equal("whether a child is left", slices.ContainsFunc(r.children, func(pid int) bool { return alive[pid] != 0 }), false)
	})
}

// processes gives the parent of each live process.
func processes(t *testing.T) map[int]int {
	t.Helper()
	parents := map[int]int{}
	for line := range strings.Lines(shell(t, "ps -A -o pid= -o ppid= -o stat=")) {
		if fields := strings.Fields(line); !strings.HasPrefix(fields[2], "Z") {
			pid, _ := strconv.Atoi(fields[0])
			parents[pid], _ = strconv.Atoi(fields[1])
		}
	}
	return parents
}

func shell(t *testing.T, line string) string {
	t.Helper()
	command := exec.CommandContext(t.Context(), "sh", "-c", line)
	command.Dir = harness.Path(".")
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", line, err, output)
	}
	return string(output)
}
