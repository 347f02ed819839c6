package compat

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/allotproxy/allot/e2e/internal/child"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

const steppedPackage = "e2e/compat/internal/stepped"

var buildReleasedPlane = sync.OnceValue(func() error {
	return withReleaseLocked(func() error {
		dir := filepath.Join(releaseDir, steppedPackage)
		if err := os.RemoveAll(dir); err != nil {
			return err
		}
		if err := os.CopyFS(dir, os.DirFS(harness.Path(steppedPackage))); err != nil {
			return err
		}
		_, err := run(releaseDir, "go", "build", "-o", "bin/allot-stepped", "./"+steppedPackage)
		return err
	})
})

// releasedPlane and todaysPlane give the stepped command, built on each version of the server package.
func releasedPlane(t *testing.T) string {
	t.Helper()
	program := releasePath(t, "bin/allot-stepped")
	harness.Must(t, buildReleasedPlane())
	return program
}

func todaysPlane(t *testing.T) string {
	t.Helper()
	return harness.Build(t, "bin/allot-stepped")
}

// plane is a running control plane of either version.
type plane struct {
	*child.Process
	t          *testing.T
	url        string
	policyFile string
	now        time.Time
}

func startPlane(t *testing.T, program, policy, database string, now time.Time) *plane {
	t.Helper()
	dir, address := t.TempDir(), fmt.Sprintf("127.0.0.1:%d", testserver.FreePort(t))
	p := &plane{t: t, url: "http://" + address, policyFile: filepath.Join(dir, "policy.yaml"), now: now}
	harness.Must(t, os.WriteFile(p.policyFile, []byte(policy), 0o600))
	webhooks := harness.Serve(t, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	var err error
	p.Process, err = child.Start(exec.Command(program,
		"-listen", address, "-policy", p.policyFile, "-db", database, "-now", now.Format(time.RFC3339),
		"-admin-token", harness.AdminToken, "-edge-token", harness.EdgeToken,
		"-webhook-url", "http://"+webhooks.String(), "-webhook-secret", harness.WebhookSecret,
	), filepath.Join(dir, "log"))
	harness.Must(t, err)
	t.Cleanup(p.Kill)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	harness.Must(t, p.Await(ctx, func() error { return child.Healthy(ctx, p.url+"/healthz") }))
	return p
}

// utc reads a time such as "2027-01-31 23:59".
func utc(t *testing.T, text string) time.Time {
	t.Helper()
	parsed, err := time.Parse("2006-01-02 15:04", text)
	harness.Must(t, err)
	return parsed
}

// stepTo moves the clock, and does the work that is then due.
func (p *plane) stepTo(text string) {
	p.t.Helper()
	p.now = utc(p.t, text)
	p.step()
}

func (p *plane) step() {
	p.t.Helper()
	p.send("POST /step?now="+p.now.Format(time.RFC3339), "")
}

// editPolicy replaces some text of the policy, and puts the result in force.
func (p *plane) editPolicy(old, replacement string) {
	p.t.Helper()
	before := p.call("GetPolicy", "{}").Get("version").Int()
	edited := strings.ReplaceAll(read(p.t, p.policyFile), old, replacement)
	harness.Must(p.t, os.WriteFile(p.policyFile, []byte(edited), 0o600))
	p.step()
	after := p.call("GetPolicy", "{}")
	want(p.t, "the policy's version, with faults "+after.Get("faults").Raw, after.Get("version").Int(), before+1)
}

// call and callBilling take JSON, so that no generated code of today's comes between the test and the answer.
func (p *plane) call(method, request string) gjson.Result {
	p.t.Helper()
	return p.callJSON("AdminService/"+method, request)
}

func (p *plane) callBilling(method, request string) gjson.Result {
	p.t.Helper()
	return p.callJSON("BillingService/"+method, request)
}

func (p *plane) callJSON(procedure, request string) gjson.Result {
	p.t.Helper()
	return gjson.Parse(p.send("POST /allot.admin.v1."+procedure, request,
		"Content-Type: application/json", "Authorization: Bearer "+harness.AdminToken, "Allot-Actor: ada"))
}

// send gives the body of an answer that must be a 200.
func (p *plane) send(line, body string, headers ...string) string {
	p.t.Helper()
	client := harness.Client{URL: p.url, HTTP: &http.Client{Timeout: time.Minute}}
	return client.Want(p.t, http.StatusOK, line, body, headers...).Body
}
