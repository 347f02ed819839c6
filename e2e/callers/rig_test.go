package callers

import (
	"cmp"
	"encoding/json"
	"net/http"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func TestCallers(t *testing.T) {
	harness.OnHosts(t, []harness.Host{harness.Envoy, harness.Istio}, func(t *testing.T, host harness.Host) {
		t.Helper()
		r := &rig{plane: harness.StartControlPlane(t, harness.PlaneOptions{Policy: "testdata/policy.yaml"})}
		r.proxy = harness.StartProxy(t, harness.ProxyOptions{
			Host: host, Upstream: harness.Serve(t, http.HandlerFunc(echo)), Planes: []*harness.ControlPlane{r.plane},
		})
		t.Run("KeyPlaces", r.keyPlaces)
		t.Run("OptionalAccess", r.optionalAccess)
		t.Run("Hosts", r.hosts)
		t.Run("Rotation", r.rotation)
		t.Run("Routes", r.routes)
		t.Run("GlobalLimit", r.globalLimit)
		t.Run("ValuesOfAHeader", r.valuesOfAHeader)
		t.Run("ValuesOfABodyAndALabel", r.valuesOfABodyAndALabel)
		t.Run("ValuesInShadowMode", r.valuesInShadowMode)
		t.Run("AnUnlimitedValue", r.anUnlimitedValue)
		t.Run("Ceiling", r.ceiling)
		// These move the clock.
		t.Run("Credits", r.credits)
		t.Run("Expiry", r.expiry)
	})
}

// rig is one proxy, which the cases share.
type rig struct {
	plane *harness.ControlPlane
	proxy *harness.Proxy
}

// echo answers with what it was sent, and with a cost of 3.
func echo(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	type seen struct {
		Target string      `json:"target"`
		Header http.Header `json:"header"`
		Cost   int         `json:"cost"`
	}
	_ = json.NewEncoder(w).Encode(seen{r.RequestURI, r.Header, 3}) // A failure shows as a missing answer.
}

// stranger sends no credential unless it is given one.
func (r *rig) stranger() *harness.Client {
	client := r.proxy.Client(harness.Account{})
	client.Header = nil
	return client
}

// allot runs a command and waits until its change is in force.
func (r *rig) allot(t *testing.T, args ...string) gjson.Result {
	t.Helper()
	output := r.plane.Allot(t, append(args, "--json")...)
	r.plane.AwaitPush(t)
	return gjson.Parse(output)
}

func (r *rig) awaitShown(t *testing.T, path, want string, args ...string) {
	t.Helper()
	harness.Eventually(t, func() error {
		return harness.Equal(path, cmp.Or(gjson.Get(r.plane.Allot(t, append(args, "--json")...), path).Raw, "nothing"), want)
	})
}

// statuses makes one call for each status that it is given, and requires those.
func statuses(t *testing.T, client *harness.Client, line, header string, wanted ...int) {
	t.Helper()
	for _, status := range wanted {
		client.Want(t, status, line, "", cmp.Or(header, "Accept: */*"))
	}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if err := harness.Equal(what, got, want); err != nil {
		t.Error(err)
	}
}
