//nolint:thelper // These are whole tests, whose failures should name their own lines.
package sdks

import (
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func (r rig) testReseller(t *testing.T) {
	g := group{t: t}
	g.run("embeddings", r.embeddings)
	for _, sdk := range dollarTariff.sdks {
		g.run("refused models/"+sdk, func(t *testing.T) { r.refusedModels(t, sdk) })
		g.run("an overlapping reservation is waited out/"+sdk, func(t *testing.T) { r.overlap(t, sdk) })
	}
	g.Wait()
	// These stop the clock, so they run alone.
	for _, sdk := range dollarTariff.sdks {
		t.Run("a debt of tokens is waited out/"+sdk, func(t *testing.T) { r.debt(t, sdk) })
	}
}

func (r rig) embeddings(t *testing.T) {
	account := r.Plane.NewAccount(t, "trial")
	arguments := r.arguments(account, nil)
	arguments["params"] = object{"model": "fern-embed-large", "input": []string{paragraph, question}}
	var got result
	harness.Must(t, r.driver.call(t.Context(), "embeddings", arguments, &got))
	harness.Must(t, harness.Equal("the statuses", got.statuses(), "[200]"))
	r.Plane.AwaitUsed(t, account.ID, "usd", tariff{input: 130}.owed(r.served(t, account, 1)...).String())
}

// overlap has two calls that both fit the quota, though their reservations do not.
func (r rig) overlap(t *testing.T, sdk string) {
	account := r.Plane.NewAccount(t, "trial", dollarTariff.small)
	first := r.begin(t, sdk, account, prompt{stream: true, headers: object{"Demo-Hold-Rest": account.ID}})
	harness.Eventually(t, func() error { return harness.Equal("the number served", r.API.Served(account.ID), 1) })
	second := r.begin(t, sdk, account, prompt{})
	r.awaitRefusal(t, account)
	r.API.Release(account.ID)
	harness.Must(t, harness.Equal("the first call's statuses", first().statuses(), "[200]"))
	wantWait(t, second())
	r.Plane.AwaitUsed(t, account.ID, "usd", dollarTariff.owed(r.served(t, account, 2)...).String())
}

// debt has an answer overdraw the bucket by about a second's refill.
func (r rig) debt(t *testing.T, sdk string) {
	// Or a slow machine would pay the debt off before the second call.
	r.Plane.Clock.Stop()
	defer r.Plane.Clock.Run()
	r.Plane.AwaitPush(t)
	account := r.Plane.NewAccount(t, "trial", "tokens=6000")
	r.ask(t, sdk, account, prompt{
		params:  object{outputLimit[sdk]: 8000},
		headers: object{"Demo-Tokens": "6070"},
	})
	second := r.begin(t, sdk, account, prompt{})
	r.awaitRefusal(t, account)
	r.Plane.Clock.Run()
	wantWait(t, second())
	r.Plane.AwaitUsed(t, account.ID, "usd", dollarTariff.owed(r.served(t, account, 2)...).String())
}

func (r rig) awaitRefusal(t *testing.T, account harness.Account) {
	t.Helper()
	harness.Eventually(t, func() error {
		refused := false
		for line := range strings.Lines(r.Proxy.AccessLog(t)) {
			var logged struct {
				Account string
				Status  int
			}
			if json.Unmarshal([]byte(line), &logged) == nil && logged.Account == account.ID {
				refused = refused || logged.Status == http.StatusTooManyRequests
			}
		}
		return harness.Equal("whether a call was refused", refused, true)
	})
}

// wantWait requires that the SDK was refused, waited as long as it was told to, and then succeeded.
func wantWait(t *testing.T, got result) {
	t.Helper()
	if len(got.Attempts) < 2 || got.Error.Class != "" || got.Text == "" {
		t.Fatalf("the SDK got %+v", got)
	}
	for i, attempt := range got.Attempts[:len(got.Attempts)-1] {
		waited := got.Attempts[i+1].At - attempt.At
		if attempt.Status != http.StatusTooManyRequests || attempt.RetryAfter <= 0 || waited < attempt.RetryAfter {
			t.Errorf("after %+v the SDK waited %.2f s", attempt, waited)
		}
	}
}
