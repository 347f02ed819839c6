package admin_test

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/internal/testserver"
)

var keyID = regexp.MustCompile(`key_[0-9a-f]{16}`)

// TestCurlTranscript plays testdata/curl.txt with real curl, and needs it to use every procedure.
func TestCurlTranscript(t *testing.T) {
	testserver.Need(t, "install it", "curl")
	p, unused := newPlane(t), procedures()
	var answer, key string
	for i, line := range strings.Split(string(must(os.ReadFile("testdata/curl.txt"))), "\n") {
		line = strings.ReplaceAll(line, "$KEY", key)
		switch verb, rest, _ := strings.Cut(line, " "); verb {
		case "", "#":
			if want := strings.TrimSpace(rest); verb == "" && !strings.Contains(answer, want) {
				t.Errorf("line %d: want %s\nin %s", i+1, want, answer)
			}
		case "proxy-reports":
			p.report()
		case "proxy-upgrades":
			p.upgradeProxy()
		case "time-passes":
			p.elapsed.Add(int64(must(time.ParseDuration(rest))))
		case "policy-becomes":
			p.writePolicy([]byte(rest))
			if err := p.Step(t.Context()); err != nil {
				t.Fatal(err)
			}
		default:
			answer = p.curl(verb, rest)
			if key == "" {
				key = keyID.FindString(answer)
			}
			if !strings.HasPrefix(answer, `{"code"`) {
				unused = slices.DeleteFunc(unused, func(name string) bool { return name == verb })
			}
		}
	}
	if len(unused) > 0 {
		t.Errorf("no call succeeded of %v", unused)
	}
}

// curl sends no more than a person would type: a token and a body.
func (p *plane) curl(procedure, body string) string {
	command := exec.CommandContext(p.t.Context(), "curl", "-qsS", "--noproxy", "*", "-H", "Authorization: Bearer "+adminToken, "-d", body, p.url+service+procedure)
	output := must(command.Output())
	var compact bytes.Buffer
	if err := json.Compact(&compact, output); err != nil {
		p.t.Fatalf("%s answered %q", procedure, output)
	}
	return compact.String()
}
