package ledger

import (
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/shared/period"
)

// change is a moment from which some versions were in force.
type change struct {
	atUS int64
	versions
}

// changes lists the period's start, and each moment in it at which the account or the policy changed.
func (p *pricer) changes() []change {
	times := []int64{p.StartUS}
	for _, e := range slices.Concat(p.timeline.editions, p.txn.policy.editions) {
		if p.StartUS < e.sinceUS && e.sinceUS < p.EndUS {
			times = append(times, e.sinceUS)
		}
	}
	slices.Sort(times)
	var changes []change
	for _, atUS := range slices.Compact(times) {
		changes = append(changes, change{atUS, p.applicable(p.before(atUS + 1))})
	}
	return changes
}

// stretches dates each line, from when its terms came into force until they next
// changed. That may be well before its first usage, and after its last.
func (p *pricer) stretches(lines []balance.Line, priced []versions) []period.Period {
	changes := p.changes()
	inForce := func(under versions) (index int) {
		for i, c := range changes {
			if c.atMost(under) == c.versions {
				index = i
			}
		}
		return index
	}
	stretches := make([]period.Period, len(lines))
	for i, line := range lines {
		holds := func(index int) bool { return p.terms(changes[index].versions, line.Key) == line.Terms }
		first, last := inForce(priced[line.First]), inForce(priced[line.Last])
		if line.First == 0 && p.hasLegacyUsage {
			first = 0
		}
		for first > 0 && holds(first-1) {
			first--
		}
		for last+1 < len(changes) && holds(last+1) {
			last++
		}
		if stretches[i] = (period.Period{StartUS: changes[first].atUS, EndUS: p.EndUS}); last+1 < len(changes) {
			stretches[i].EndUS = changes[last+1].atUS
		}
	}
	return stretches
}
