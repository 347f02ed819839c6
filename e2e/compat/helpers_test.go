package compat

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

// run gives the standard output of a program that it runs in a folder.
func run(dir, program string, args ...string) (string, error) {
	var complaints bytes.Buffer
	command := exec.Command(program, args...)
	command.Dir, command.Stderr = dir, &complaints
	command.Env = append(command.Environ(), "GIT_TERMINAL_PROMPT=0", "ALLOT_ADMIN_TOKEN="+harness.AdminToken)
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", command, err, output, &complaints)
	}
	return strings.TrimSpace(string(output)), nil
}

// succeed is run for a program that must not fail.
func succeed(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	output, err := run(dir, program, args...)
	harness.Must(t, err)
	return output
}

func bufBinary(t *testing.T) string {
	t.Helper()
	return testserver.Need(t, "run `make .tools/bin/buf`", harness.Path(".tools/bin/buf"))
}

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	harness.Must(t, err)
	return string(content)
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	harness.Must(t, harness.Equal(what, got, wanted))
}
