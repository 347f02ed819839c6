package sim

import (
	"context"
	"slices"
	"strconv"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/render"
)

// scheduleChanges has an admin at work in the middle of the traffic.
func (t *trial) scheduleChanges() {
	// Only a grant or a refund may change what is owed.
	changes := []func(*account){t.grant, t.refund}
	for _, change := range []func(*account){
		t.changePlan, t.changePlan, t.schedulePlan, t.overrideAccount, t.overrideAccount, t.overrideKey, t.overrideKey,
		t.renew, t.moveAnchor, t.revoke, t.suspend, t.editPolicy, t.editPolicy, t.releaseHold,
		t.rotate, t.rotate, t.rotate, t.expire, t.expire,
	} {
		changes = append(changes, func(a *account) { t.requireSameBills(func() { change(a) }) })
	}
	for range pick(t.world, 0, 2, 3, 6) {
		a := pick(t.world, t.accounts...)
		t.amidTraffic(a, func() { pick(t.world, changes...)(a) })
	}
}

// amidTraffic makes a change to an account at some time, unless the control plane is then down.
func (t *trial) amidTraffic(a *account, change func()) {
	t.sometime(func() {
		t.raceWith(a)
		t.after(between(t.world, 0, 2*mostLatency), func() {
			if t.control.up() {
				t.counts["changes"]++
				change()
			}
		})
	})
}

// raceWith sends requests that race with a change, and more as soon as it has to be in force.
func (t *trial) raceWith(a *account) {
	t.rush(a, between(t.world, 0, 3))
	t.after(atOnce+2*mostLatency, func() { t.rush(a, 3) })
}

func (t *trial) somePlan() string {
	if t.billed {
		return pick(t.world, metered, bulk)
	}
	return pick(t.world, solo, solo, team, team, metered, bulk)
}

// busyLimit picks a limit that this trial's traffic is charged to, and whose maximum can change.
func (t *trial) busyLimit() *limit {
	prices := latest(t.editions).prices(pick(t.world, t.routes...))
	return pick(t.world, slices.DeleteFunc(slices.Clone(limits), func(l *limit) bool { return prices[l] == 0 || l.most == 0 })...)
}

func (t *trial) changePlan(a *account) {
	plan := t.somePlan()
	t.log("%s moves to %s", a.id, plan)
	_, err := t.control.admin.UpdateAccount(context.Background(), &adminv1.UpdateAccountRequest{Id: a.id, Plan: plan})
	t.must(err)
	a.revise(t.now).plan = plan
}

func (t *trial) overrideAccount(a *account) {
	l := t.busyLimit()
	if l.funded {
		t.overrideCeiling(a)
		return
	}
	if l.global {
		l = units
	}
	name, value, maximum := l.name, "", someMaximum(t.world, l)
	if l.by != "" && t.chance(0.6) {
		value = (&visit{user: pick(t.world, users...), model: pick(t.world, models...)}).value(l)
		name += "[" + value + "]"
	}
	t.log("%s gets %v %s", a.id, maximum, name)
	_, err := t.control.admin.UpdateAccount(context.Background(), &adminv1.UpdateAccountRequest{
		Id: a.id, Overrides: map[string]string{name: maximum.String()},
	})
	t.must(err)
	if next := a.revise(t.now); name == l.name {
		next.overrides[keyLimit{nil, l}] = maximum
	} else {
		t.counts["overrides of one value"]++
		next.ofValues[valueLimit{value, l}] = maximum
	}
}

func (t *trial) overrideKey(a *account) {
	k, l := pick(t.world, a.keys...), t.busyLimit()
	if slices.Contains(latest(a.standings).revoked, k) {
		return
	}
	if !l.tallied() || l.funded {
		l = units
	}
	maximum := whole(between(t.world, 1, l.most/2))
	t.log("%s/%x gets %v %s", a.id, k.id>>48, maximum, l.name)
	_, err := t.control.admin.UpdateKey(context.Background(), &adminv1.UpdateKeyRequest{
		Id: render.KeyID(k.id), Overrides: map[string]string{l.name: maximum.String()},
	})
	t.must(err)
	a.revise(t.now).overrides[keyLimit{k, l}] = maximum
}

func (t *trial) renew(a *account) {
	t.log("%s is renewed", a.id)
	renewed, err := t.control.admin.RenewAccount(context.Background(), &adminv1.RenewAccountRequest{Id: a.id})
	t.must(err)
	next := a.revise(t.now)
	next.anchorUS = renewed.Account.Anchor.AsTime().UnixMicro()
	next.renewedUS = next.anchorUS
	t.followSchedule(a)
}

// moveAnchor shifts the turns either way, by less than a tenth of a period or by more.
func (t *trial) moveAnchor(a *account) {
	shift := between(t.world, 2*time.Millisecond, pick(t.world, 400*time.Millisecond, 4*time.Second)) * pick[time.Duration](t.world, -1, 1)
	anchorUS := latest(a.standings).anchorUS + shift.Microseconds()
	t.log("the anchor of %s moves by %v", a.id, shift)
	_, err := t.control.admin.UpdateAccount(context.Background(), &adminv1.UpdateAccountRequest{Id: a.id, Anchor: timestamppb.New(time.UnixMicro(anchorUS))})
	t.must(err)
	t.counts["moved anchors"]++
	a.revise(t.now).anchorUS = anchorUS
	t.followSchedule(a)
}

// revoke spares an account's first key, which has to spend out its cap at the end.
func (t *trial) revoke(a *account) {
	k := latest(a.keys)
	t.log("%s/%x is revoked", a.id, k.id>>48)
	_, err := t.control.admin.RevokeKey(context.Background(), &adminv1.RevokeKeyRequest{Id: render.KeyID(k.id)})
	t.must(err)
	a.revise(t.now).revoked = []*key{k}
}

func (t *trial) suspend(a *account) {
	t.log("%s is suspended", a.id)
	_, err := t.control.admin.SuspendAccount(context.Background(), &adminv1.SuspendAccountRequest{Id: a.id})
	t.must(err)
	a.revise(t.now).suspended = true
	t.after(between(t.world, 0, 3*time.Second), func() { t.resume(a) })
}

func (t *trial) resume(a *account) {
	if !t.control.up() || !latest(a.standings).suspended {
		return
	}
	t.log("%s is resumed", a.id)
	_, err := t.control.admin.ResumeAccount(context.Background(), &adminv1.ResumeAccountRequest{Id: a.id})
	t.must(err)
	a.revise(t.now).suspended = false
}

func (t *trial) editPolicy(a *account) {
	next, l, plan := latest(t.editions).next(t.now), t.busyLimit(), latest(a.standings).plan
	if l.funded {
		next.offers[planLimit{plan, l}] = next.someOffer(t.world, plan, l)
	} else {
		next.maximums[setIn(plan, l)] = someMaximum(t.world, l)
	}
	next.dearPrice, next.deny = whole(between(t.world, 3, 9)), next.deny != t.chance(0.2)
	if t.chance(0.7) {
		next.priceOverage(t.world)
	}
	t.log("the policy becomes edition %d:\n%s", next.number, next.yaml())
	t.editions = append(t.editions, next)
	t.control.publish(next.yaml())
}

// releaseHold is the backend's way to end a hold.
func (t *trial) releaseHold(a *account) {
	seat := a.takeSeated()
	if seat == nil {
		return
	}
	t.log("the backend releases hold %d", seat.id)
	_, err := t.control.admin.ReleaseHolds(context.Background(), &adminv1.ReleaseHoldsRequest{
		Account: a.id, Limit: seats.name, Ids: []string{strconv.Itoa(seat.id)},
	})
	t.must(err)
	seat.unseatedAt = t.now
}
