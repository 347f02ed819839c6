package sim

import (
	"context"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// lot is one purchase of credits.
type lot struct {
	amount              amount.Amount
	boughtAt, expiresAt time.Duration
	// It is valid under the account's versions from `from`, up to but not including `until`. That is zero before it expires.
	from, until int
}

func (t *trial) buyLot(a *account) {
	size, soon := between(t.world, 1, pick(t.world, 5, 15, 40)), between(t.world, 50*time.Millisecond, 4*time.Second)
	t.buy(a, whole(size), pick(t.world, soon, soon, time.Hour, forever))
}

func (t *trial) buy(a *account, size amount.Amount, life time.Duration) {
	w := t.walletOf(a)
	bought := &lot{amount: size, boughtAt: t.now, expiresAt: forever}
	request := &adminv1.GrantRequest{
		Account: a.id, Limit: t.funded.name, Amount: bought.amount.String(), Reason: "order", IdempotencyKey: fmt.Sprintf("lot%d", len(w.lots)),
	}
	if life == forever {
		request.NeverExpires = true
	} else {
		bought.expiresAt = (t.now + life).Truncate(time.Microsecond)
		request.ExpiresAt = timestamppb.New(t.wall(bought.expiresAt))
		t.after(bought.expiresAt-t.now, func() { t.expireLot(a, bought) })
		t.rushAround(a, life)
	}
	t.log("%s buys %v %s, until %v", a.id, bought.amount, t.funded.name, bought.expiresAt)
	_, err := t.control.admin.Grant(context.Background(), request)
	t.must(err)
	t.counts["lots"]++
	a.revise(t.now).adjustments++
	bought.from = a.version()
	w.lots = append(w.lots, bought)
	w.settle()
}

func (t *trial) expireLot(a *account, expired *lot) {
	t.log("a lot of %v of %s expires", expired.amount, a.id)
	a.revise(t.now).adjustments++
	expired.until = a.version()
	if t.now < t.length {
		t.raceWith(a)
	}
	t.stepSoon()
}
