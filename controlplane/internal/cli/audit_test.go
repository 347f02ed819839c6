package cli

import (
	"os"
	"strings"
	"testing"
)

func TestTheAuditLogSaysWhatAPolicyEditChanged(t *testing.T) {
	s := servingShell(t)
	source, err := os.ReadFile(policyFile)
	if err != nil {
		t.Fatal(err)
	}
	dearer := s.write("dearer.yaml", strings.Replace(string(source), "price: 0.40", "price: 3", 1))
	s.serve("--db", s.path("edited.db")).stop()
	s.serve("--db", s.path("edited.db"), "--policy", dearer)
	s.has(s.ok("audit"), "policy.publish - version 2; plan scale, units overage: 0.4 EUR per 1000 -> 3 EUR per 1000 20")
	s.has(s.ok("audit", "--json"), `"detail": "version 1"`)
}
