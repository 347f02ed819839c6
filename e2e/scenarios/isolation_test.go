package scenarios

import (
	"database/sql"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// Under `on_outage: deny`, anything that jams the proxy shows as a 503 for the others.
func TestOneCustomerCannotJamTheOthers(t *testing.T) {
	t.Parallel()
	database := filepath.Join(t.TempDir(), "allot.db")
	plane := harness.StartControlPlane(t, harness.PlaneOptions{Policy: "testdata/isolation.yaml", Database: database})
	system := harness.StartOn(t, harness.Envoy, plane)
	newcomerIsServed := func(t *testing.T) {
		t.Helper()
		account := plane.NewAccount(t, "standard")
		system.Proxy.Client(account).Want(t, http.StatusOK, "GET /call", "")
		plane.AwaitUsed(t, account.ID, "calls", "1")
	}

	t.Run("by bulk releases", func(t *testing.T) {
		const calls, idsInCall = 100, 1000
		account, holds := plane.NewAccount(t, "standard"), &adminv1.SetHoldsRequest{Limit: "jobs"}
		bodies := make([]string, calls)
		for call := range bodies {
			ids := make([]string, idsInCall)
			for i := range ids {
				ids[i] = fmt.Sprintf("00000000-0000-4000-8000-%012d", call*idsInCall+i)
			}
			// The first and last of each call are held, and show that all of it has arrived.
			holds.Holds = append(holds.Holds, &adminv1.NewHold{Id: ids[0]}, &adminv1.NewHold{Id: ids[idsInCall-1]})
			bodies[call] = `{"ids": ["` + strings.Join(ids, `", "`) + `"]}`
		}
		holds.Account = account.ID
		_, err := plane.Admin.SetHolds(t.Context(), holds)
		harness.Must(t, err)

		var senders sync.WaitGroup
		statuses, client := make([]int, calls), system.Proxy.Client(account)
		for call, body := range bodies {
			senders.Go(func() {
				response, _ := client.Try(t.Context(), "POST /done", strings.NewReader(body), "Demo-Delay: 1s") // A failure leaves the status zero.
				statuses[call] = response.Status
			})
		}
		newcomerIsServed(t)
		senders.Wait()
		newcomerIsServed(t)
		served := system.API.Served(account.ID)
		counted := map[int]int{}
		for _, status := range statuses {
			counted[status]++
		}
		wantStatuses(t, counted, map[int]int{http.StatusOK: served, http.StatusServiceUnavailable: calls - served})
		plane.AwaitUsed(t, account.ID, "calls", fmt.Sprint(served))
		plane.AwaitUsed(t, account.ID, "jobs", fmt.Sprint(2*(calls-served)))
	})

	t.Run("by a batch that the database rejects", func(t *testing.T) {
		account := plane.NewAccount(t, "standard")
		system.Proxy.Client(account).Want(t, http.StatusOK, "GET /call", "")
		plane.AwaitUsed(t, account.ID, "calls", "1")
		db, err := sql.Open("sqlite", database+"?_pragma=busy_timeout(10000)")
		harness.Must(t, err)
		defer db.Close()
		_, err = db.Exec("CREATE TRIGGER planted BEFORE INSERT ON leases WHEN new.account = '" + account.ID + "' BEGIN SELECT RAISE(ABORT, 'planted'); END")
		harness.Must(t, err)

		system.Proxy.Client(account).Want(t, http.StatusOK, "GET /call", "")
		harness.Eventually(t, func() error {
			return harness.Equal("whether the proxy has logged it", strings.Contains(system.Proxy.Log(t), "refuses the usage of account \""+account.ID), true)
		})
		newcomerIsServed(t)
		metrics := (&harness.Client{URL: plane.URL(), HTTP: http.DefaultClient}).Want(t, http.StatusOK, "GET /metrics", "").Body
		if strings.Contains(metrics, "allot_edge_refusals_total 0") || strings.Contains(system.Proxy.Log(t), "the outage rule applies") {
			t.Errorf("it was not counted as a refusal, or was taken for an outage:\n%s", system.Proxy.Log(t))
		}

		_, err = db.Exec("DROP TRIGGER planted")
		harness.Must(t, err)
		plane.AwaitUsed(t, account.ID, "calls", "2")
	})

	t.Run("and a caller without a key has an allowance beside the keys'", func(t *testing.T) {
		account := plane.NewAccount(t, "standard")
		wantStatuses(t, system.Proxy.Client(account).Flood(t, 101, 4, "GET /seat"), map[int]int{200: 100, 429: 1})
		keyless := system.Proxy.Client(harness.Account{ID: account.ID})
		wantStatuses(t, keyless.Flood(t, 101, 4, "GET /seat", "X-Tenant: "+account.ID), map[int]int{200: 100, 429: 1})
	})
}
