package testserver

import (
	"context"
	_ "embed" // For the script.
	"net"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
)

//go:embed localstripe.py
var localStripeScript string

// StripeMock starts stripe-mock, which checks requests against Stripe's OpenAPI
// specification and remembers nothing. It returns the server's URL.
func StripeMock(tb testing.TB) string {
	tb.Helper()
	program, port := needTool(tb, ".tools/bin/stripe-mock"), FreePort(tb)
	// Without an address for https too, it would take port 12112 on every interface.
	return startHTTP(tb, port, program, "-http-addr", address(port), "-https-addr", loopback+":0")
}

// LocalStripe starts localstripe, which remembers what it is sent. It returns the server's URL.
func LocalStripe(tb testing.TB) string {
	tb.Helper()
	packages, port := StripePackages(tb), FreePort(tb)
	return startHTTP(tb, port, Need(tb, "install it", "python3"), "-c", localStripeScript, packages, loopback, strconv.Itoa(port))
}

// StripePackages is the folder that has the Python packages stripe and localstripe.
func StripePackages(tb testing.TB) string {
	tb.Helper()
	return filepath.Dir(needTool(tb, ".tools/stripe/installed"))
}

// needTool finds what a target of the Makefile installs.
func needTool(tb testing.TB, target string) string {
	tb.Helper()
	root, err := os.Getwd()
	must(tb, err)
	for ; root != filepath.Dir(root); root = filepath.Dir(root) {
		if _, err := os.Stat(filepath.Join(root, "go.mod")); err == nil {
			break
		}
	}
	return Need(tb, "run `make "+target+"`", filepath.Join(root, target))
}

func startHTTP(tb testing.TB, port int, args ...string) string {
	tb.Helper()
	p := command{args: args, dir: tb.TempDir(), orphanSignal: "KILL"}.start(tb, func(ctx context.Context) error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address(port))
		if err != nil {
			return err
		}
		return conn.Close()
	})
	tb.Cleanup(func() { p.stop(syscall.SIGKILL) })
	return "http://" + address(port)
}
