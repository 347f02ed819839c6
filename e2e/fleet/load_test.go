package fleet

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

const (
	sendersPerProxy = 4
	// senderPause leaves a small machine some time for the servers.
	senderPause = 2 * time.Millisecond
	// endlessPath is never answered.
	endlessPath = "/endless"
)

// upstream answers 200, and keeps its own count of what it served.
type upstream struct {
	mu       sync.Mutex
	arrivals map[string][]arrival // By account.
}

type arrival struct {
	host string // The proxy's address.
	at   time.Time
}

func newUpstream() *upstream { return &upstream{arrivals: map[string][]arrival{}} }

func (u *upstream) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	account := r.Header.Get("Demo-Tag")
	u.mu.Lock()
	u.arrivals[account] = append(u.arrivals[account], arrival{r.Host, time.Now()})
	u.mu.Unlock()
	if r.URL.Path == endlessPath {
		<-r.Context().Done()
	}
}

func (u *upstream) served(account harness.Account) int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return len(u.arrivals[account.ID])
}

// through gives the times at which an account's calls came through one proxy.
func (u *upstream) through(p *harness.Proxy, account harness.Account) (times []time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, a := range u.arrivals[account.ID] {
		if a.host == process(p).Address {
			times = append(times, a.at)
		}
	}
	return times
}

// call is one request as its client saw it. The status is zero if it got no answer.
type call struct {
	status         int
	sent, answered time.Time
}

// record is the calls that have ended so far.
type record struct {
	mu       sync.Mutex
	calls    []call
	statuses map[int]int
}

func newRecord() *record { return &record{statuses: map[int]int{}} }

func (r *record) send(ctx context.Context, client *harness.Client, line string) (status int) {
	sent := time.Now()
	response, _ := client.Try(ctx, line, nil) // A failure leaves the status zero.
	answered := time.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls = append(r.calls, call{response.Status, sent, answered})
	r.statuses[response.Status]++
	return response.Status
}

func (r *record) total() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.calls)
}

func (r *record) count(status int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.statuses[status]
}

// with gives the calls that got a status, in the order of their answers.
func (r *record) with(status int) []call {
	r.mu.Lock()
	defer r.mu.Unlock()
	calls := slices.DeleteFunc(slices.Clone(r.calls), func(c call) bool { return c.status != status })
	slices.SortFunc(calls, func(a, b call) int { return a.answered.Compare(b.answered) })
	return calls
}

func (r *record) slowest() (took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.calls {
		took = max(took, c.answered.Sub(c.sent))
	}
	return took.Round(time.Millisecond)
}

func (r *record) wantOnly(t *testing.T, statuses ...int) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	for status := range r.statuses {
		if !slices.Contains(statuses, status) {
			t.Fatalf("the count by status is %v, want only %v", r.statuses, statuses)
		}
	}
}

// load is steady traffic from one account.
type load struct {
	*record
	// stop lets the calls under way end, so that none is abandoned.
	stop func()
}

func startLoad(t *testing.T, account harness.Account, line string, proxies ...*harness.Proxy) load {
	t.Helper()
	var clients []*harness.Client
	for _, p := range proxies {
		clients = append(clients, p.Client(account))
	}
	return startClients(t, line, clients...)
}

func startClients(t *testing.T, line string, clients ...*harness.Client) load {
	t.Helper()
	var senders sync.WaitGroup
	running, cancel := context.WithCancel(t.Context())
	l := load{newRecord(), func() { cancel(); senders.Wait() }}
	t.Cleanup(l.stop)
	for _, client := range slices.Repeat(clients, sendersPerProxy) {
		senders.Go(func() {
			for ; running.Err() == nil; time.Sleep(senderPause) {
				l.send(t.Context(), client, line)
			}
		})
	}
	return l
}

// awaitMore waits until so many more calls have ended.
func (l load) awaitMore(t *testing.T, calls int) {
	t.Helper()
	// In steps, so that only a load that has stalled runs out of patience.
	for goal := l.total() + calls; l.total() < goal; {
		step := min(l.total()+100, goal)
		harness.Eventually(t, func() error { return atLeast("the number of calls", l.total(), step) })
	}
}

func (l load) awaitStatus(t *testing.T, status, calls int) {
	t.Helper()
	harness.Eventually(t, func() error { return atLeast("the count of "+http.StatusText(status), l.count(status), calls) })
}
