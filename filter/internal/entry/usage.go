package entry

import "github.com/allotproxy/allot/shared/amount"

const (
	// Every request copies its account's entry, so this many tallies are reported early.
	crowdedTallies = 48
	// Past each of these, which only an outage reaches, a new tally gives up
	// detail to join an old one: first its route, dimensions and hour, then its key, and last
	// its versions, which decide its price.
	foldRoutesAt   = 512
	foldKeysAt     = 1024
	foldVersionsAt = 1536
)

// Tally is unacknowledged usage. See edgev1.Tally.
type Tally struct {
	Line
	Amount                   amount.Amount
	Requests, ShadowRefusals int64
}

// Line says what a tally is for.
type Line struct {
	Limit      uint64
	StartUS    int64
	Key, Route uint64
	Hour       int32
	KindNumber uint8
	Posting    uint8
	Internal   bool
	Sealed     bool
}

// Versions are those of the account and the policy that admitted a request. They
// are zero for a tally in a record that the first release has written.
type Versions struct{ Account, Policy int64 }

// Record adds usage, admitted under some versions, to a counter's next report.
// The dimensions are as in admission.Request.
func (e *Entry) Record(c *Counter, usage Tally, under Versions, dimensions []byte) {
	usage.Limit, usage.StartUS, usage.KindNumber = c.limit, c.startUS, c.kindNumber
	c.pending = true
	var values span
	if len(dimensions) > 0 {
		values = e.keepDimensions(dimensions)
	}
	tally := e.tally(usage.Line, under, values)
	if tally == nil && len(e.Tallies) >= foldRoutesAt {
		usage.Route, values = 0, span{}
		if len(e.Tallies) >= foldKeysAt {
			usage.Key = e.Owner.Key()
		}
		tally = e.foldedTally(usage.Line, under)
	}
	if tally == nil {
		e.Tallies, e.tallyVersions = append(e.Tallies, usage), append(e.tallyVersions, under)
		e.addDimensions(values)
		return
	}
	tally.Amount = tally.Amount.Plus(usage.Amount)
	tally.Requests += usage.Requests
	tally.ShadowRefusals += usage.ShadowRefusals
}

func (e *Entry) tally(line Line, under Versions, values span) *Tally {
	for i := range e.Tallies {
		if e.Tallies[i].Line == line && e.tallyVersions[i] == under && e.dimensionsOf(i) == values {
			return &e.Tallies[i]
		}
	}
	return nil
}

// foldedTally finds a tally of any hour. If none has the versions and there is no
// room for one more, it gives the newest, whose terms are likely to be the nearest.
func (e *Entry) foldedTally(line Line, under Versions) *Tally {
	var newest *Tally
	for i := range e.Tallies {
		if line.Hour = e.Tallies[i].Hour; e.Tallies[i].Line != line {
			continue
		}
		if newest = &e.Tallies[i]; e.tallyVersions[i] == under {
			return newest
		}
	}
	if len(e.Tallies) < foldVersionsAt {
		return nil
	}
	return newest
}

func (e *Entry) dropSealedTallies() {
	e.dropSealedDimensions()
	kept := 0
	for i, tally := range e.Tallies {
		if !tally.Sealed {
			e.Tallies[kept], e.tallyVersions[kept] = tally, e.tallyVersions[i]
			kept++
		}
	}
	e.Tallies, e.tallyVersions = e.Tallies[:kept], e.tallyVersions[:kept]
}
