package cli

import (
	"os"
	"strings"
	"testing"
)

// These tests are built without the filter. Those in e2e/dist run the command with it.
func TestEnvoyExplainsWhatItCannotWrite(t *testing.T) {
	s := newShell(t)
	notPEM := s.write("ca.pem", "hello")
	for flags, want := range map[string]string{
		"--upstream 127.0.0.1:8080":                                    "this build of allot has no filter",
		"--listen :80":                                                 `"upstream" not set`,
		"--upstream api":                                               "--upstream: write a URL",
		"--upstream ftp://api":                                         `http or https, not "ftp"`,
		"--upstream https://api/v1":                                    "leave out the path",
		"--upstream https://me:hunter2@api":                            "leave out the user and password",
		"--upstream https://me:hunter2@api:x":                          "write a URL",
		"--upstream api:70000":                                         `"70000" is not a port`,
		"--upstream api:0":                                             "port 0",
		"--upstream 127.0.0.256:80":                                    "neither an IP address nor a host name",
		`--upstream http://a",b`:                                       "neither an IP address nor a host name",
		"--upstream localhost:10000":                                   "where Envoy itself would listen",
		"--upstream 127.0.0.1:80 --listen :80":                         "where Envoy itself would listen",
		"--upstream api:80 --listen :9901":                             "both callers and Envoy's admin",
		"--upstream api:80 --listen api:80":                            "--listen: a listener takes an IP address",
		"--upstream api:80 --admin 9901":                               `--admin: "9901" is not IP:PORT`,
		"--upstream api:80 --envoy-version 1.32.4":                     "needs Envoy 1.33 or later",
		"--upstream api:80 --envoy-version latest":                     "not a version",
		"--upstream api:80 --wasm-path \xff":                           "not UTF-8",
		"--upstream api:80 --server https://a/b":                       "the control plane's address: leave out the path",
		"--upstream api:443 --upstream-ca-file " + notPEM:              "does not begin with https://",
		"--upstream https://a --upstream-ca-file " + notPEM:            "holds no PEM certificate",
		"--upstream api:80 --policy " + notPEM:                         "ca.pem:1:1: ",
		"--upstream api:80 --policy " + s.path("none.yaml"):            "none.yaml: no such file",
		"--upstream a:1 --control-plane https://a --control-plane b:1": "every address is https or none",
	} {
		refusal := s.fails(append([]string{"envoy", "--out", s.path("out")}, strings.Fields(flags)...)...)
		s.has(refusal, want)
		if strings.Contains(refusal, "hunter2") {
			t.Errorf("the password was repeated: %s", refusal)
		}
	}
	if _, err := os.Stat(s.path("out")); err == nil {
		t.Error("a refused command made its folder")
	}
}
