package policy

import (
	"slices"
	"strings"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// MoneyAlerts gives a policy's thresholds for credits, ceilings and money. The defaults are not compiled
// in, so that a policy that does not mention them stays the same from release to release.
func MoneyAlerts(policy *edgev1.Policy) *edgev1.MoneyAlerts {
	if policy.MoneyAlerts != nil || len(policy.AlertPercents) == 0 {
		return policy.MoneyAlerts
	}
	return defaultMoneyAlerts
}

var defaultMoneyAlerts = &edgev1.MoneyAlerts{
	Owed:            []int64{int64(100 * amount.One), int64(1000 * amount.One), int64(10_000 * amount.One), int64(100_000 * amount.One)},
	BalancePercents: []uint32{0, 20},
	ExpiryUs:        (7 * day).Microseconds(),
	CeilingPercents: []uint32{80, 100},
}

// alerts reads a mapping, or a list that stands for {quota: list}.
func (l *loader) alerts(n *node) {
	found := fields{"quota": n}
	if n != nil && n.kind == mapping {
		found = l.fields(n, `"alerts"`, alertKeys)
		usual := defaultMoneyAlerts
		l.policy.MoneyAlerts = &edgev1.MoneyAlerts{
			Owed:            thresholds(l, found["owed"], usual.Owed, func(item *node) int64 { return int64(l.positive(item)) }),
			BalancePercents: thresholds(l, found["balance"], usual.BalancePercents, l.percent(0, 99)),
			CeilingPercents: thresholds(l, found["ceiling"], usual.CeilingPercents, l.percent(1, 100)),
		}
		if !isOff(found["expiry"]) {
			l.policy.MoneyAlerts.ExpiryUs = l.duration(found["expiry"], time.Duration(usual.ExpiryUs)*time.Microsecond, time.Second, 366*day)
		}
	}
	l.policy.AlertPercents = thresholds(l, found["quota"], []uint32{80, 100}, l.percent(1, 1000))
}

func thresholds[T uint32 | int64](l *loader, n *node, usual []T, read func(*node) T) (rising []T) {
	switch {
	case n == nil:
		return usual
	case isOff(n):
		return nil
	case len(list(n)) > maxAlerts:
		l.fault(n, "a policy may have %d alert thresholds", maxAlerts)
		return nil
	}
	for _, item := range list(n) {
		rising = append(rising, read(item))
	}
	slices.Sort(rising)
	return slices.Compact(rising)
}

func (l *loader) percent(least, most uint32) func(*node) uint32 {
	return func(item *node) uint32 {
		bare := *item
		bare.text = strings.TrimSuffix(item.text, "%")
		return l.whole(&bare, "an alert's percentage", least, most)
	}
}
