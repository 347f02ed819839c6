package fleet

import (
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// spread makes calls through all the proxies in turn, each until it has a verdict.
func (f *fleet) spread(t *testing.T, total int, call func(n int) (harness.Account, string)) *record {
	t.Helper()
	const atOnce = 24
	calls := newRecord()
	var next atomic.Int64
	var senders sync.WaitGroup
	for range atOnce {
		senders.Go(func() {
			for n := int(next.Add(1)); n <= total; n = int(next.Add(1)) {
				account, line := call(n)
				client := f.proxies[n%len(f.proxies)].Client(account)
				for calls.send(t.Context(), client, line) == http.StatusServiceUnavailable && calls.count(http.StatusServiceUnavailable) < total {
					continue
				}
			}
		})
	}
	senders.Wait()
	t.Logf("by status: %v", calls.statuses)
	return calls
}

// One account's terms change throughout, which must not disturb the counter that all share.
func (f *fleet) exactGlobalCap(t *testing.T) {
	f.onOutage(t, "deny")
	for route, limit := range map[string]int{"GET /budget": 3000, "GET /crowd": 1000} {
		var accounts []harness.Account
		for range 5 {
			accounts = append(accounts, f.first.NewAccount(t, "standard"))
		}
		calls := f.spread(t, limit+300, func(n int) (harness.Account, string) {
			if n%500 == 0 {
				f.first.Allot(t, "account", "update", accounts[0].ID, "--set", "calls="+strconv.Itoa(100_000+n))
			}
			return accounts[n%len(accounts)], route
		})
		billed := 0
		for _, account := range accounts {
			billed += f.awaitLedger(t, account)
		}
		want(t, route+": the numbers admitted, refused and billed",
			[3]int{calls.count(http.StatusOK), calls.count(http.StatusTooManyRequests), billed}, [3]int{limit, 300, limit})
	}
	harness.Eventually(t, func() error {
		return harness.Equal("what `allot global` shows", gjson.Get(f.first.Allot(t, "global", "--json"), "limits.#.used").Raw, `["3000","1000"]`)
	})
}

// The first two users stop at their own cap, and the third at what is left of the team's.
func (f *fleet) usersInsideATeam(t *testing.T) {
	f.onOutage(t, "deny")
	for limit, userCap := range map[string]int{"user": 400, "pace": 150} {
		team := f.accountWithCap(t, 2*userCap+50)
		for i, admitted := range []int{userCap, userCap, 50} {
			calls := f.spread(t, userCap+100, func(int) (harness.Account, string) { return team, fmt.Sprintf("GET /%s?user=%d", limit, i) })
			want(t, fmt.Sprintf("%s %d: the number admitted", limit, i), calls.count(http.StatusOK), admitted)
		}
		want(t, "the number served and billed", f.awaitLedger(t, team), 2*userCap+50)
		harness.Eventually(t, func() error {
			used := gjson.Get(f.first.Allot(t, "values", team.ID, limit, "--json"), "values.#.counter.used").Raw
			return harness.Equal("what `allot values` shows", used, fmt.Sprintf(`["%d","%[1]d","50"]`, userCap))
		})
	}
}

// A renewal begins a new period halfway, while proxies hold leases of the old one that the same lots back.
func (f *fleet) exactBalance(t *testing.T) {
	const balance, excess = 10_000, 300
	f.onOutage(t, "deny")
	account := f.first.NewAccount(t, "standard")
	f.first.Allot(t, "grant", account.ID, "wallet", "--amount", "6000", "--reason", "an order", "--expires", "never")
	f.first.Allot(t, "grant", account.ID, "wallet", "--amount", "4000", "--reason", "a trial", "--expires", time.Now().AddDate(0, 0, 2).Format(time.DateOnly))
	calls := f.spread(t, balance+excess, func(n int) (harness.Account, string) {
		if n == balance/2 {
			f.first.Allot(t, "account", "renew", account.ID)
		}
		return account, "GET /wallet"
	})
	want(t, "the numbers admitted, refused and served",
		[3]int{calls.count(http.StatusOK), calls.count(http.StatusPaymentRequired), f.upstream.served(account)}, [3]int{balance, excess, balance})
	harness.Eventually(t, func() error {
		credits := gjson.Get(f.first.Allot(t, "usage", account.ID, "--json"), `limits.#(name=="wallet").credits.[used,left,debt]`).Raw
		return harness.Equal("the credits used, left and owed", credits, `["10000","0","0"]`)
	})
}
