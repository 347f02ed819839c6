package sim

import (
	"context"
	"slices"
	"strconv"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// credit is a grant or a refund to an account. Either makes room under a cap, and takes off overage.
type credit struct {
	limit   *limit
	startUS int64
	amount  amount.Amount
	refund  bool
	at      time.Duration
	// after are the last versions whose usage comes before it.
	after versions
}

func (a *account) creditsTo(l *limit, startUS int64) []credit {
	return slices.DeleteFunc(slices.Clone(a.credits), func(c credit) bool { return c.limit != l || c.startUS != startUS })
}

// creditedUnder is what credits had given one of some periods when a standing came into force.
func (a *account) creditedUnder(s *standing, l *limit, starts []int64) bounds {
	var given bounds
	for i, startUS := range starts {
		var total amount.Amount
		for _, c := range a.creditsTo(l, startUS) {
			if c.after.standing < s.number {
				total += c.amount
			}
		}
		if i == 0 {
			given.least = total
		}
		given = bounds{min(given.least, total), max(given.most, total)}
	}
	return given
}

// refundedBy is what refunds had taken off a counter before a time. They are made to no key.
func (t *trial) refundedBy(use line, startUS int64, at time.Duration) (total amount.Amount) {
	for _, c := range t.accountNamed(use.account).creditsTo(use.limit, startUS) {
		if use.key == 0 && c.refund && c.at < at {
			total += c.amount
		}
	}
	return total
}

// billedLimit picks a quota that can have overage, and prefers one that this trial's traffic uses.
func (t *trial) billedLimit() *limit {
	if l := t.busyLimit(); slices.Contains(billedLimits, l) {
		return l
	}
	return units
}

func (t *trial) grant(a *account) {
	l, extra := t.billedLimit(), whole(between(t.world, 1, 10))
	t.log("%s is granted %v %s", a.id, extra, l.name)
	_, err := t.control.admin.Grant(context.Background(), &adminv1.GrantRequest{
		Account: a.id, Limit: l.name, Amount: extra.String(), Reason: "goodwill", IdempotencyKey: strconv.Itoa(len(a.credits)),
	})
	t.must(err)
	t.counts["grants"]++
	t.noteCredit(a, credit{limit: l, amount: extra})
}

func (t *trial) refund(a *account) {
	l := t.billedLimit()
	usage, err := t.control.admin.GetUsage(context.Background(), &adminv1.GetUsageRequest{Account: a.id})
	t.must(err)
	counter := usage.Limits[slices.IndexFunc(usage.Limits, func(c *adminv1.Counter) bool { return c.Name == l.name && c.KeyId == "" })]
	refunded := min(whole(between(t.world, 1, 10)), t.amount(counter.Used))
	if refunded == 0 {
		return
	}
	t.log("%s is refunded %v %s", a.id, refunded, l.name)
	_, err = t.control.admin.Correct(context.Background(), &adminv1.CorrectRequest{
		Account: a.id, Limit: l.name, Amount: (-refunded).String(), Reason: "goodwill", IdempotencyKey: strconv.Itoa(len(a.credits)),
	})
	t.must(err)
	t.counts["refunds"]++
	t.noteCredit(a, credit{limit: l, amount: refunded, refund: true})
}

func (t *trial) noteCredit(a *account, c credit) {
	if t.lengthUS(c.limit) > 0 {
		c.startUS = t.periodAt(a, c.limit, t.wall(t.now).UnixMicro()).startUS
	}
	c.at, c.after = t.now, versions{latest(a.standings).number, latest(t.editions).number}
	a.credits = append(a.credits, c)
	a.revise(t.now).adjustments++
}
