package callers

import (
	"strings"
	"testing"
)

func (r *rig) hosts(t *testing.T) {
	for _, host := range []string{"dear.example.com", "DEAR.Example.COM", "dear.example.com:443", "dear.example.com.", "Dear.example.com.:0443"} {
		account := r.plane.NewAccount(t, "free")
		statuses(t, r.stranger(), "GET /call", "Host: "+host, 401)
		statuses(t, r.proxy.Client(account), "GET /price", "Host: "+host, 200)
		statuses(t, r.proxy.Client(account), "GET /routed", "Host: "+host, 200)
		statuses(t, r.proxy.Client(account), "GET /routed", "Host: cheap.example.com", 200)
		r.plane.AwaitUsed(t, account.ID, "calls", "111")
	}

	// Some server might read these as a guarded host, so they are neither left alone nor given the cheaper price.
	account := r.plane.NewAccount(t, "free")
	for _, host := range []string{"dear.example.com..", "dear%2Eexample.com", "dear.example.com:443:443"} {
		statuses(t, r.proxy.Client(account), "GET /routed", "Host: "+host, 400)
		statuses(t, r.proxy.Client(account), "GET /price", "Host: "+host, 400)
	}

	other := r.stranger().Want(t, 200, "GET /v2/theirs", "", "Host: example.org", "Authorization: Bearer theirs", "X-Allot-Account: forged")
	want(t, "how often another host's upstream sees its own credential", strings.Count(other.Body, "theirs"), 2)
	want(t, "whether it sees a forged account", strings.Contains(other.Body, "forged"), false)
	want(t, "its limits", other.Header.Get("RateLimit"), "")
}
