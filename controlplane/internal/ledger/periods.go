package ledger

import (
	"encoding/json"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/calendar"
	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
)

// keepAnchorsUS is how late a report can be and still be placed by the anchor that it was admitted under.
const keepAnchorsUS = 35 * dayUS

// forever is the one period of a limit that never resets.
var forever = period.Period{EndUS: neverUS}

// cycleHistory has the cycles of each quota that has changed its cycle or left the policy, oldest first.
type cycleHistory map[uint64][]calendar.Cycle

// cyclesOf gives nil for a limit that was never a quota.
func (p *Policy) cyclesOf(limit uint64) []calendar.Cycle {
	if cycles := p.cycles[limit]; cycles != nil {
		return cycles
	}
	if quota := p.quota(limit); quota != nil {
		return []calendar.Cycle{calendar.CycleOf(quota)}
	}
	return nil
}

// cyclesAfter gives the history that the next policy inherits.
func (p *Policy) cyclesAfter(next *edgev1.Policy, nowUS int64) cycleHistory {
	history := cycleHistory{}
	maps.Copy(history, p.cycles)
	for _, limit := range p.Limits {
		if limit.Kind == edgev1.Kind_KIND_QUOTA {
			history[limit.Id] = p.cyclesOf(limit.Id)
		}
	}
	for _, limit := range next.Limits {
		past, cycle := history[limit.Id], calendar.CycleOf(limit)
		switch {
		case limit.Kind != edgev1.Kind_KIND_QUOTA || past == nil:
		case !past[len(past)-1].Same(cycle):
			cycle.SinceUS, cycle.Version = nowUS, p.Version+1
			history[limit.Id] = append(slices.Clip(past), cycle)
		case len(past) == 1:
			delete(history, limit.Id)
		}
	}
	return history
}

// anchorHistory is never empty, and ends with the present anchor.
func (a Account) anchorHistory() []calendar.Anchor {
	// A replica of the previous release moves an anchor without noting it.
	if n := len(a.anchors); n > 0 && a.anchors[n-1].AnchorUS == a.AnchorUs && a.anchors[n-1].RenewedUS == a.RenewedUs {
		return a.anchors
	}
	return []calendar.Anchor{{AnchorUS: a.AnchorUs, RenewedUS: a.RenewedUs}}
}

// beganUS is when the account was created, or its earliest anchor if it came from another system with one.
func (a Account) beganUS() int64 {
	beganUS := a.CreatedUS
	for _, anchor := range a.anchorHistory() {
		beganUS = min(beganUS, anchor.AnchorUS)
	}
	return beganUS
}

// noteAnchor adds an account's anchor to its history if that differs from the
// old one, and reports whether it does. The account has yet to get its next version.
func (p *Policy) noteAnchor(old Account, next *Account, sinceUS int64) (moved bool) {
	if old.AnchorUs == next.AnchorUs && old.RenewedUs == next.RenewedUs {
		return false
	}
	anchors := append(slices.Clip(old.anchorHistory()), calendar.Anchor{
		SinceUS: max(sinceUS, next.RenewedUs), Version: old.Version + 1, AnchorUS: next.AnchorUs, RenewedUS: next.RenewedUs,
	})
	// Every report reads the history, so it keeps only what still shapes a recent period.
	horizonUS := sinceUS - keepAnchorsUS
	needsOldest := func(limit *edgev1.Limit) bool {
		cycles := p.cyclesOf(limit.Id)
		return cycles != nil && calendar.New(anchors, cycles).At(horizonUS) != calendar.New(anchors[1:], cycles).At(horizonUS)
	}
	for anchors[1].SinceUS < horizonUS && !slices.ContainsFunc(p.Limits, needsOldest) {
		anchors = anchors[1:]
	}
	next.anchors = anchors
	return true
}

// calendar gives an account's periods of a quota, or nil for a limit that was never one.
func (p *Policy) calendar(limit uint64, account Account) calendar.Calendar {
	cycles := p.cyclesOf(limit)
	if cycles == nil || account.Account == nil {
		return nil
	}
	for len(cycles) > 1 && cycles[1].SinceUS <= account.CreatedUS {
		cycles = cycles[1:] // The account never had a period of that cycle.
	}
	return calendar.New(account.anchorHistory(), cycles)
}

// openPeriod gives the period of one of the policy's limits that an account is in.
func (t *txn) openPeriod(limit *edgev1.Limit, account Account) period.Period {
	if limit.Kind != edgev1.Kind_KIND_QUOTA {
		return forever
	}
	return t.policy.calendar(limit.Id, account).Current(t.nowUS)
}

// toJSON stores an empty history as no text, which costs nothing to read.
func toJSON[T cycleHistory | []calendar.Anchor](tx *store.Tx, history T) string {
	if len(history) == 0 {
		return ""
	}
	encoded, err := json.Marshal(history)
	tx.Fail(err)
	return string(encoded)
}

func fromJSON[T cycleHistory | []calendar.Anchor](tx *store.Tx, text string) (history T) {
	if text != "" {
		tx.Fail(json.Unmarshal([]byte(text), &history))
	}
	return history
}
