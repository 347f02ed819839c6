package sim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// dueInterval is how often a real control plane looks for scheduled changes that are due.
const dueInterval = 100 * time.Millisecond

// scheduledMove is a change of plan that waits for a time, or for the end of a period.
type scheduledMove struct {
	id   int64
	plan string
	// With a limit, atUS is a time in the period that has to end.
	atUS  int64
	limit *limit
}

// schedulePlan gives an account at most one change to wait for.
func (t *trial) schedulePlan(a *account) {
	if a.scheduled != nil {
		return
	}
	move := &scheduledMove{plan: t.somePlan(), atUS: t.wall(t.now).UnixMicro()}
	request := &adminv1.UpdateAccountRequest{Id: a.id, Plan: move.plan}
	tallied := slices.DeleteFunc(slices.Clone(limits), func(l *limit) bool { return !l.tallied() })
	longest := slices.MaxFunc(tallied, func(x, y *limit) int { return cmp.Compare(t.lengthUS(x), t.lengthUS(y)) })
	if t.lengthUS(longest) > 0 && t.chance(0.5) {
		move.limit, request.AtPeriodEnd = longest, true
	} else {
		move.atUS += between(t.world, time.Millisecond, 2*time.Second).Microseconds()
		request.At = timestamppb.New(time.UnixMicro(move.atUS))
	}
	answer, err := t.control.admin.UpdateAccount(context.Background(), request)
	t.must(err)
	move.id, a.scheduled = answer.Scheduled.Id, move
	t.log("%s is to move to %s at %v", a.id, move.plan, t.dueAt(a))
	t.followSchedule(a)
}

func (t *trial) dueAt(a *account) time.Duration {
	atUS := a.scheduled.atUS
	if a.scheduled.limit != nil {
		atUS = t.periodAt(a, a.scheduled.limit, atUS).endUS
	}
	return time.UnixMicro(atUS).Sub(t.start)
}

// followSchedule notes an account's scheduled change when it falls due. Call it again if a period's end moves.
func (t *trial) followSchedule(a *account) {
	if a.scheduled == nil {
		return
	}
	if wait := t.dueAt(a) - t.now; wait > 0 {
		t.after(wait, func() { t.followSchedule(a) })
		return
	}
	t.log("%s is due to move to %s", a.id, a.scheduled.plan)
	t.counts["scheduled changes"]++
	a.revise(t.now).plan, a.scheduled = a.scheduled.plan, nil
	if t.now < t.length {
		t.raceWith(a)
	}
	t.stepSoon()
}

// stepSoon stands in for the job that makes due changes, since the simulator's own steps are seconds apart.
func (t *trial) stepSoon() {
	t.after(between(t.world, time.Millisecond, dueInterval), func() {
		if t.control.up() {
			t.requireSameBills(t.control.step)
		} else {
			t.stepSoon()
		}
	})
}

func (t *trial) cancelScheduled(a *account) {
	if a.scheduled == nil {
		return
	}
	t.log("the move of %s is cancelled", a.id)
	_, err := t.control.admin.CancelScheduledChange(context.Background(), &adminv1.CancelScheduledChangeRequest{Account: a.id, Id: a.scheduled.id})
	t.must(err)
	a.scheduled = nil
}
