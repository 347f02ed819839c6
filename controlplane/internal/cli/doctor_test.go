package cli

import (
	"net"
	"os"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
)

func TestDoctor(t *testing.T) {
	s, p := pricedShell(t)
	s.has(s.ok("doctor"), "ok database It takes writes.", "warning proxies No proxy is connected",
		"Check that Envoy has loaded the filter", "warning clocks The control plane's clock and this machine's are")
	s.has(s.ok("doctor", "--json"), `"check": "redis"`, `"status": "warning"`)

	planetest.Check(t, os.WriteFile(p.Options.PolicyFile, []byte(pricesPolicy()+"limts: {}\n"), 0o600))
	p.Work()
	status, stdout, stderr := s.run("doctor")
	s.has(stdout, "problem policy", "limts", "Mend the file.")
	if s.has(stderr, "found 1 problem"); status != 1 {
		t.Errorf("the exit status is %d", status)
	}
}

func TestDoctorGivesUpOnAFrozenReplica(t *testing.T) {
	s, frozen := newShell(t), planetest.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer frozen.Close()
	s.env[adminTokenVariable] = "token"
	s.has(s.fails("doctor", "--server", frozen.Addr().String(), "--timeout", "50ms"), "it may be frozen, so ask another replica")
}
