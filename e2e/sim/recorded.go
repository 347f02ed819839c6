package sim

import (
	"context"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

// recording is usage of the funded quota that the backend gave to RecordUsage.
type recording struct {
	event  *adminv1.UsageEvent
	key    *key
	amount amount.Amount
	// It was used at usedAt, in the period from startUS, and first sent at sentAt.
	usedAt, sentAt time.Duration
	startUS        int64
	plan           string
}

func (t *trial) record(a *account) { t.recordCost(a, whole(between(t.world, 1, 12))) }

// recordCost sends a new event, and sends it again in the same call or a later one.
func (t *trial) recordCost(a *account, cost amount.Amount) {
	l, w := t.funded, t.walletOf(a)
	r := &recording{key: pick(t.world, nil, a.keys[0]), amount: cost, usedAt: t.now, sentAt: t.now}
	r.event = &adminv1.UsageEvent{Account: a.id, Limit: l.name, Amount: r.amount.String(), IdempotencyKey: strconv.Itoa(len(a.recordings))}
	if r.key != nil {
		r.event.KeyId = render.KeyID(r.key.id)
	}
	if t.chance(0.5) {
		r.usedAt = between(t.world, 0, t.now).Truncate(time.Microsecond)
		r.event.At = timestamppb.New(t.wall(r.usedAt))
		t.counts["events dated in the past"]++
	}
	usedUS := t.wall(r.usedAt).UnixMicro()
	r.startUS = w.periodAt(usedUS).startUS
	t.log("%s records %v %s, used at %v", a.id, r.amount, l.name, r.usedAt)
	if t.chance(0.3) {
		t.sendEvents([]int32{1}, r.event, r.event)
	} else {
		t.sendEvents(nil, r.event)
	}
	a.recordings = append(a.recordings, r)
	under := w.versionsBefore(usedUS + 1)
	r.plan = a.standingOf(under.standing).plan
	w.add(r.startUS, under, r.amount)
	w.settle()
	t.after(between(t.world, 0, 2*time.Second), func() {
		if t.control.up() {
			t.sendEvents([]int32{0}, r.event)
			t.auditBalance(a)
		}
	})
}

func (t *trial) sendEvents(repeated []int32, events ...*adminv1.UsageEvent) {
	answer, err := t.control.admin.RecordUsage(context.Background(), &adminv1.RecordUsageRequest{Events: events})
	t.must(err)
	if !slices.Equal(answer.Repeated, repeated) || int(answer.Recorded) != len(events)-len(repeated) {
		t.fail("billed once: of %d events %d were recorded and %v repeated, and the repeats are %v", len(events), answer.Recorded, answer.Repeated, repeated)
	}
	t.counts["repeated events"] += len(repeated)
}

// recorded adds up those of an account's recordings of a limit that match.
func (a *account) recorded(l *limit, matches func(*recording) bool) (total amount.Amount) {
	for _, r := range a.recordings {
		if r.event.Limit == l.name && matches(r) {
			total += r.amount
		}
	}
	return total
}

// recordedBy is what had been recorded on an account's own counter by a time.
func (t *trial) recordedBy(use line, startUS int64, at time.Duration) amount.Amount {
	return t.accountNamed(use.account).recorded(use.limit, func(r *recording) bool { return r.startUS == startUS && r.sentAt <= at })
}
