package sim

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// The stated limits that an abuser goes to, or past.
const (
	holdsInRequest, holdIDBytes         = 1024, 128
	maxUnreportedHolds, holdRecordBytes = 4096, 168
	parkedPlaces, lookupPlaces          = 8192, 4096
	// maxCallBytes is what a filter promises to keep a Sync under.
	maxCallBytes = 1 << 20

	// In a table of four buckets, this id has one that no other account has. Two accounts' values could fill one.
	abuserID       = "abuser11"
	releaseMany    = "POST /seats"
	abusersAddress = "203.0.113.9"
)

// abuser is a customer who tries to jam the proxies. Nothing that it does counts as
// trouble, so the audit requires that everybody else is served and billed as usual.
type abuser struct {
	*account
	requests []*request
	// released has the hold ids that have reached the control plane.
	released map[string]bool
}

func (t *trial) scheduleAbuse() {
	if !t.chance(0.2) {
		return
	}
	t.abuser = &abuser{account: t.addAccount(abuserID, vast, 1), released: map[string]bool{}}
	abuses := []func(*thread){t.releaseInBulk, t.poisonBatches, t.inventValues}
	// A worker that stalls all the time needs seconds for thousands of requests, whoever sends them.
	if t.stallChance == 0 {
		abuses = append(abuses, t.floodWithCalls, t.floodWithKeys)
	}
	for range between(t.world, 1, 2) {
		abuse := pick(t.world, abuses...)
		t.sometime(func() {
			if victim := pick(t.world, t.living()...).anyThread(); victim != nil {
				abuse(victim)
			}
			// The others come in the middle of it.
			t.rush(t.steady, 2)
			t.rush(pick(t.world, t.accounts...), 4)
			t.after(between(t.world, 0, time.Second), func() { t.rush(pick(t.world, t.accounts...), 4) })
		})
	}
}

func (t *trial) abuse(victim *thread, count int, s script) {
	s.key, s.address = t.abuser.keys[0].secrets[0].text, abusersAddress
	for range count {
		t.abuser.requests = append(t.abuser.requests, victim.send(s))
	}
}

// releaseInBulk names more holds than fit in any message, while the upstream is slow.
func (t *trial) releaseInBulk(victim *thread) {
	t.counts["bulk releases"]++
	for call := range 41 {
		first := len(t.abuser.requests) * (holdsInRequest + 1)
		// The last call names one too many.
		ids := make([]string, holdsInRequest+call/40)
		for i := range ids {
			ids[i] = fmt.Sprintf("%0*d", holdIDBytes, first+i)
		}
		t.abuse(victim, 1, script{target: releaseMany, body: `{"ids":["` + strings.Join(ids, `","`) + `"]}`, wait: 300 * time.Millisecond})
	}
}

// floodWithCalls sends more calls than can be parked, each of which has to wait for a lease.
func (t *trial) floodWithCalls(victim *thread) {
	t.counts["floods of calls"]++
	t.abuse(victim, 1, script{target: ping})
	t.after(20*time.Millisecond, func() {
		if !victim.dead {
			t.abuse(victim, parkedPlaces+1, script{target: "GET /one"})
			t.rush(pick(t.world, t.accounts...), 4)
		}
	})
}

func (t *trial) floodWithKeys(victim *thread) {
	t.counts["floods of invented keys"]++
	for i := range lookupPlaces + 1 {
		victim.send(script{target: ping, key: fmt.Sprint("invented", t.requests, i), address: abusersAddress})
	}
}

// inventValues sends more values than the account may have, and than fit in its part of a small table.
func (t *trial) inventValues(victim *thread) {
	t.counts["floods of invented values"]++
	for range 2 * maxValues {
		t.abuse(victim, 1, script{target: fmt.Sprintf("%s?user=u%d&model=m%[2]d", byBoth, t.requests)})
	}
}

// poisonBatches has the control plane refuse every call with the abuser's usage in it, until the healing.
func (t *trial) poisonBatches(victim *thread) {
	t.network.refuses = func(request *edgev1.SyncRequest) bool {
		return slices.ContainsFunc(request.Batches, func(b *edgev1.Batch) bool { return b.Account == t.abuser.id })
	}
	t.abuse(victim, 3, script{target: ping})
}

func (a *abuser) noteSettled(batch *edgev1.Batch) {
	if a == nil || batch.Account != a.id {
		return
	}
	for _, report := range batch.Reports {
		for _, change := range report.Holds {
			a.released[change.Id] = true
		}
	}
}

// auditAbuser requires that what the abuser was served has all arrived, unless its proxy or VM died.
func (t *trial) auditAbuser() {
	if t.abuser == nil {
		return
	}
	var calls, releases bounds
	for _, r := range t.abuser.requests {
		switch sure := r.thread.proxy.alive(); {
		case strings.Count(r.body, ",") == holdsInRequest:
			if r.served {
				t.fail("isolated: the abuser's %v named too many holds, and was served", r)
			}
		case r.gotStatus == http.StatusTooManyRequests && strings.Contains(r.gotBody, "different values"):
			t.counts["refusals of one value too many"]++
		case !r.served && r.decided() && r.gotStatus != http.StatusServiceUnavailable:
			t.fail("isolated: the abuser's %v got %d %s", r, r.gotStatus, r.gotBody)
		case r.served && r.target != releaseMany:
			calls = calls.plus(possibly(whole(1), sure))
		case r.answered && r.served:
			releases = releases.plus(possibly(holdsInRequest, sure))
		}
	}
	for _, l := range []*limit{perUser, perModel} {
		if listed := t.valuesOf(t.abuser.account, l); listed.Count > maxValues || len(listed.Values) > maxValues {
			t.fail("bounded: the ledger counts %d and lists %d of the abuser's values of %s", listed.Count, len(listed.Values), l.name)
		}
	}
	history, err := t.control.admin.GetUsageHistory(context.Background(), &adminv1.GetUsageHistoryRequest{Account: t.abuser.id})
	t.must(err)
	billed := whole(0)
	for _, row := range history.Rows {
		billed += t.amount(row.Used)
	}
	if arrived := len(t.abuser.released); !calls.hold(billed) || arrived < int(releases.least) || arrived > int(releases.most) {
		t.fail("isolated: the abuser is billed %v for %v calls, and %d of %d releases arrived", billed, calls.most, arrived, int(releases.most))
	}
}
