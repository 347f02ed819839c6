package balance

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// Terms are all that decides what a unit costs.
type Terms struct {
	Plan string
	Cap  terms.Cap
	// PerKey is true if each key has its own allowance. Callers without a key then share the account's.
	PerKey bool
	Price  Price
}

// Step is a part of a period in which the terms stayed the same. Its usage came
// first, and its corrections and grants at its end.
type Step struct {
	Terms Terms
	// Account includes the keys' usage and corrections, but not their grants.
	Account Figures
	// Keys are in order of id.
	Keys []KeyStep
	// Version is the account's, which says what lots were valid.
	Version int64
}

// KeyStep is one key's part of a step.
type KeyStep struct {
	ID uint64
	Figures
	// Terms are needed if the step's are PerKey, and IsInternal if the key has a correction.
	Terms      Terms
	IsInternal bool
}

// Line is what one counter used under one set of terms.
type Line struct {
	// Key is zero for the account, and for callers without a key.
	Key   uint64
	Terms Terms
	// Figures are those of the line's own steps. Corrections to an internal key count as internal.
	Figures
	// Before is what the counter had added up when the line began.
	Before Figures
	// Overage is what is left once grants and refunds have taken theirs off, and lots
	// have paid for Prepaid. Credited is what the grants and refunds of other lines took.
	Overage, Credited, Prepaid amount.Amount
	// OverageBefore is the counter's overage under earlier soft caps, by which the line's tiers are chosen.
	OverageBefore amount.Amount
	// First and Last are the indexes of the line's first and last steps.
	First, Last int

	// stretch counts the changes to the account's terms before the line began.
	stretch int
}

// Balance is the line's counter as it stood at the line's end.
func (l Line) Balance() Balance { return Balance{Cap: l.Terms.Cap, Figures: l.Before.Plus(l.Figures)} }

// Charges are what the line comes to, in each tier that it reaches.
func (l Line) Charges() []Charge { return l.Terms.Price.Charges(l.OverageBefore, l.Overage) }

// ByTier splits the line into one for each tier that it reaches. Each but the first has only its overage as its usage.
func (l Line) ByTier() []Line {
	charges := l.Charges()
	lines := make([]Line, len(charges))
	lines[0] = l
	lines[0].Overage = charges[0].Overage
	lines[0].Used -= l.Overage - charges[0].Overage
	for i, charge := range charges[1:] {
		previous := lines[i]
		lines[i+1] = Line{
			Key: l.Key, Terms: l.Terms, Figures: Figures{Used: charge.Overage}, Before: previous.Balance().Figures,
			Overage: charge.Overage, OverageBefore: previous.OverageBefore + previous.Overage,
		}
	}
	return lines
}

// Valuation is a priced period.
type Valuation struct {
	// Lines are in order of time. Those that share the account's terms are in order of key.
	Lines []Line
	// Internal is the internal use of the account, under zero, and of each key, with their corrections.
	Internal map[uint64]amount.Amount
	// Lots are those that were given, with the period's draws added.
	Lots Lots
	// Debt is the overage under prepaid caps.
	Debt amount.Amount

	// paid are the units that lots paid for.
	paid []span
}

// Value prices a period's steps, which are in order of time.
//
// A unit is overage if it took its counter's billable total above the allowance
// then in force. A grant or a refund takes off the latest overage first. What
// remains is then paid for by lots as far as they go, unless keys have their own allowances.
func Value(steps []Step, lots ...Lot) Valuation {
	v := valuer{keys: map[uint64]Figures{}, open: map[uint64]*Line{}}
	for i, step := range steps {
		if i > 0 && step.Terms != steps[i-1].Terms {
			v.stretch++
		}
		v.step, v.version = i, step.Version
		v.addUsage(step)
		v.addAdjustments(step)
	}
	return v.result(slices.Clone(lots))
}

// valuer walks through a period. It keeps the account's total and each key's
// whatever the terms, since the next step may count either way.
type valuer struct {
	account, keyless Figures
	keys             map[uint64]Figures
	// unkeyed is the account's metered usage less that of its keys.
	unkeyed Figures

	step, stretch int
	version       int64
	lines         []*Line
	// open has each counter's latest line.
	open map[uint64]*Line
	// overage is what has been charged and not yet taken off, oldest first.
	overage []overage
}

type overage struct {
	line    *Line
	units   amount.Amount
	version int64
	// from is the billable total before them, net of grants.
	from amount.Amount
}

func metered(f Figures) Figures { return Figures{Used: f.Used, Internal: f.Internal} }

func (v *valuer) addUsage(step Step) {
	v.addToAccount(step, metered(step.Account), anyLine)
	v.unkeyed = v.unkeyed.Plus(metered(step.Account))
	for _, key := range step.Keys {
		v.unkeyed = v.unkeyed.Minus(metered(key.Figures))
	}
	// A key with a cap of its own reports to the two counters apart, so the account's can lag.
	keyless := Figures{Used: max(v.unkeyed.Used, 0), Internal: max(v.unkeyed.Internal, 0)}
	v.addToKeyless(step, keyless.Minus(metered(v.keyless)))
	for _, key := range step.Keys {
		v.addToKey(step, key, metered(key.Figures), ownLines(key.ID))
	}
}

func (v *valuer) addAdjustments(step Step) {
	own := Figures{Corrected: step.Account.Corrected, Granted: step.Account.Granted}
	for _, key := range step.Keys {
		correction := Figures{Corrected: key.Corrected}
		if key.IsInternal {
			// So it moves no bill, unless it refunds use from before the key was internal.
			correction.Internal = max(key.Corrected, -v.keys[key.ID].Internal)
		}
		reaches := func(l *Line) bool { return l.Key == key.ID || !l.Terms.PerKey }
		v.addToKey(step, key, correction, reaches)
		v.addToAccount(step, correction, reaches)
		own.Corrected = own.Corrected.Plus(-key.Corrected)

		v.addToKey(step, key, Figures{Granted: key.Granted}, ownLines(key.ID))
		if !step.Terms.PerKey {
			v.takeOff(key.Granted, nil, ownLines(key.ID))
		}
	}
	v.addToAccount(step, own, anyLine)
	v.addToKeyless(step, own)
}

func anyLine(*Line) bool { return true }

func ownLines(key uint64) func(*Line) bool { return func(l *Line) bool { return l.Key == key } }

func (v *valuer) addToAccount(step Step, change Figures, reaches func(*Line) bool) {
	if !step.Terms.PerKey {
		v.charge(0, step.Terms, v.account, change, reaches)
	}
	v.account = v.account.Plus(change)
}

func (v *valuer) addToKeyless(step Step, change Figures) {
	if step.Terms.PerKey {
		v.charge(0, step.Terms, v.keyless, change, ownLines(0))
	}
	v.keyless = v.keyless.Plus(change)
}

func (v *valuer) addToKey(step Step, key KeyStep, change Figures, reaches func(*Line) bool) {
	if step.Terms.PerKey {
		v.charge(key.ID, key.Terms, v.keys[key.ID], change, reaches)
	}
	v.keys[key.ID] = v.keys[key.ID].Plus(change)
}

// charge puts a change on its counter's line. A credit takes overage off the lines that it reaches.
func (v *valuer) charge(key uint64, under Terms, before, change Figures, reaches func(*Line) bool) {
	if change == (Figures{}) {
		return
	}
	line := v.open[key]
	if line == nil || line.Terms != under || line.Balance().Figures != before {
		line = &Line{Key: key, Terms: under, Before: before, First: v.step, stretch: v.stretch}
		v.open[key], v.lines = line, append(v.lines, line)
	}
	line.Figures, line.Last = line.Plus(change), v.step

	units, after := change.Billable(), before.Plus(change)
	after.Granted = before.Granted
	if over := (Balance{Cap: under.Cap, Figures: after}).Beyond(units); over > 0 {
		from := after.Billable().Plus(-over).Plus(-after.Granted)
		line.Overage, v.overage = line.Overage.Plus(over), append(v.overage, overage{line, over, v.version, from})
	}
	v.takeOff(max(-units, 0).Plus(change.Granted), line, reaches)
}

// takeOff removes the latest overage among the lines that a credit reaches.
func (v *valuer) takeOff(credit amount.Amount, from *Line, reaches func(*Line) bool) {
	for i := len(v.overage) - 1; i >= 0 && credit > 0; i-- {
		o := &v.overage[i]
		if !reaches(o.line) {
			continue
		}
		taken := min(o.units, credit)
		o.units, o.line.Overage, credit = o.units-taken, o.line.Overage-taken, credit-taken
		if o.line != from {
			o.line.Credited += taken
		}
	}
}

func (v *valuer) result(lots Lots) Valuation {
	result := Valuation{Internal: map[uint64]amount.Amount{0: v.account.Internal}, Lots: lots}
	for _, o := range v.overage {
		if under := &o.line.Terms; !under.PerKey {
			paid := o.units - lots.Draw(o.units, under.Cap, o.version)
			o.line.Overage, o.line.Prepaid = o.line.Overage-paid, o.line.Prepaid+paid
			if paid > 0 {
				result.paid = append(result.paid, span{o.from, o.from + paid})
			}
		}
	}
	softOverage := map[uint64]amount.Amount{}
	for _, line := range v.lines {
		switch line.OverageBefore = softOverage[line.Key]; {
		case line.Terms.Cap.Soft:
			softOverage[line.Key] = line.OverageBefore.Plus(line.Overage)
		case line.Terms.Cap.Prepaid:
			result.Debt = result.Debt.Plus(line.Overage)
		}
	}
	for key, figures := range v.keys {
		result.Internal[key] = figures.Internal
	}
	for _, line := range v.lines {
		// A correction that was undone leaves nothing to show.
		if line.Figures != (Figures{}) || line.Overage != 0 {
			result.Lines = append(result.Lines, *line)
		}
	}
	slices.SortStableFunc(result.Lines, func(a, b Line) int { return cmp.Or(cmp.Compare(a.stretch, b.stretch), cmp.Compare(a.Key, b.Key)) })
	return result
}

// Split reports whether the period had usage under different terms. Keys' own
// overrides are no such difference, unless they changed.
func (v Valuation) Split() bool {
	for i := 1; i < len(v.Lines); i++ {
		if a, b := v.Lines[i-1], v.Lines[i]; a.stretch != b.stretch || a.Key == b.Key {
			return true
		}
	}
	return false
}

// Owed is what the lines come to in each currency, and how much of their overage
// was under a soft cap.
func Owed(lines []Line) (owed []Money, overage amount.Amount) {
	var amounts []Money
	for _, line := range lines {
		for _, charge := range line.Charges() {
			amounts = append(amounts, charge.Money)
		}
		if line.Terms.Cap.Soft {
			overage = overage.Plus(line.Overage)
		}
	}
	return Totals(amounts), overage
}

// OwedAtCeiling is what a counter's lines would come to if it were used up to its ceiling, at a price.
func OwedAtCeiling(lines []Line, standing Balance, price Price) []Money {
	_, overage := Owed(lines)
	rest := Line{Terms: Terms{Price: price}, OverageBefore: overage}
	if last := len(lines) - 1; last >= 0 && lines[last].Terms.Cap == standing.Cap && lines[last].Terms.Price == price {
		rest, lines = lines[last], lines[:last] // It would be rounded once.
	}
	rest.Overage = rest.Overage.Plus(max(standing.overageAllowed()-overage, 0))
	owed, _ := Owed(append(slices.Clip(lines), rest))
	return owed
}
