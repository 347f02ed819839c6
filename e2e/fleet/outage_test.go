package fleet

import (
	"flag"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

var outageLength = flag.Duration("outage", 3*time.Second, "the least time for which the whole control plane is down")

func (f *fleet) outageAllowed(t *testing.T) {
	const modestCap = 900
	f.onOutage(t, "allow")
	busy, modest, spent := f.first.NewAccount(t, "standard"), f.accountWithCap(t, modestCap), f.spentAccount(t)
	unseen := f.first.NewAccount(t, "standard")
	f.awaitStatus(t, modest, "GET /call", http.StatusOK)
	f.awaitStatus(t, busy, "GET /paced", http.StatusOK)
	traffic := startLoad(t, busy, "GET /paced", f.proxies...)
	traffic.awaitMore(t, 300)

	f.first.Process().Kill()
	f.second.Process().Kill()
	f.postgres.Kill()
	f.redis.Primary.Kill()
	before := traffic.total()
	time.Sleep(*outageLength)
	for _, p := range f.proxies {
		// Far more than its lease: together the three spend the whole cap.
		share := modestCap/len(f.proxies) - 1
		statuses := p.Client(modest).Flood(t, share, 8, "GET /call")
		want(t, "the count by status", fmt.Sprint(statuses), fmt.Sprint(map[int]int{http.StatusOK: share}))
		p.Client(spent).Want(t, http.StatusTooManyRequests, "GET /call", "")
		p.Client(unseen).Want(t, http.StatusServiceUnavailable, "GET /call", "")
	}
	during := traffic.total() - before

	f.redis.Primary.Start()
	f.postgres.Start()
	f.first.Restart(t)
	f.second.Restart(t)
	back := time.Now()
	want(t, "the modest account's use", f.awaitLedger(t, modest), modestCap)
	t.Logf("down for over %v, in which %d calls of the busy account passed; the ledger caught up %v after the restart",
		*outageLength, during, time.Since(back).Round(time.Millisecond))
	f.awaitStatus(t, unseen, "GET /call", http.StatusOK)
	traffic.stop()
	traffic.wantOnly(t, http.StatusOK)
	want(t, "the busy account's use", f.awaitLedger(t, busy), traffic.total()+len(f.proxies))
	f.awaitStatus(t, modest, "GET /call", http.StatusTooManyRequests)
	harness.Must(t, atLeast("the number of calls in the outage", during, 1))
}
