package sim

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// wallet follows docs/credits.md one unit at a time, apart from package balance, as a check on it.
//
// Which lot pays depends on the order in which reports arrive, so it takes its usage from the
// wire. That makes its figures exact under any fault. Other audits tie the wire to the visits.
type wallet struct {
	t       *trial
	account *account
	// lots are in order of purchase.
	lots    []*lot
	periods map[int64][]walletUnit
	// stale has the periods that got usage out of order, and are yet to be drawn afresh.
	stale map[int64]bool
	// reported is the usage that came from proxies.
	reported amount.Amount
	history  []walletState
}

// walletUnit is one unit of usage. Its versions are the account's and the edition's number.
type walletUnit struct {
	under  versions
	beyond bool
	// soft is true if its cap was.
	soft   bool
	paidBy *lot
}

// walletState is how a wallet stood from some time on.
type walletState struct {
	from time.Duration
	// overage is that under soft caps.
	used, overage map[int64]amount.Amount
	spent         map[*lot]amount.Amount
	reported      amount.Amount
}

func (s walletState) since() time.Duration { return s.from }

func (t *trial) walletOf(a *account) *wallet {
	if a.wallet == nil {
		a.wallet = &wallet{t: t, account: a, periods: map[int64][]walletUnit{}, stale: map[int64]bool{}, history: []walletState{{}}}
	}
	return a.wallet
}

func (w *wallet) periodAt(atUS int64) billingPeriod {
	if w.t.lengthUS(w.t.funded) == 0 {
		return billingPeriod{0, math.MaxInt64}
	}
	return w.t.periodAt(w.account, w.t.funded, atUS)
}

func (w *wallet) versionsBefore(atUS int64) (v versions) {
	for _, s := range w.account.standings {
		if s.number == 0 || w.t.wallUS(s) < atUS {
			v.standing = w.account.versionOf(s)
		}
	}
	for _, e := range w.t.editions {
		if w.t.wall(e.from).UnixMicro() < atUS {
			v.edition = e.number
		}
	}
	return v
}

func (w *wallet) offerOf(u walletUnit) offer {
	return offerUnder(w.t.editions[u.under.edition], w.account.standingOf(u.under.standing), w.t.funded)
}

// noteFunded gives a new batch's usage of the funded quota to its account's wallet.
func (t *trial) noteFunded(batch *edgev1.Batch) {
	var w *wallet
	for _, report := range batch.Reports {
		if len(report.Tallies) > 0 && limitOf(report.Limit).funded {
			w = t.walletOf(t.accountNamed(batch.Account))
			w.addReport(report)
		}
	}
	if w != nil {
		w.settle()
	}
}

// addReport takes a report for late if any of its usage is, or if its period is over.
func (w *wallet) addReport(report *edgev1.Report) {
	late := w.isOver(report.PeriodStartUs) || slices.ContainsFunc(report.Tallies, func(tally *edgev1.Tally) bool {
		_, under := w.place(report.PeriodStartUs, tally)
		return under != w.versionsBefore(math.MaxInt64)
	})
	for _, tally := range report.Tallies {
		startUS, under := w.place(report.PeriodStartUs, tally)
		if late {
			w.stale[startUS] = true
		}
		w.reported += amount.Amount(tally.Amount)
		w.add(startUS, under, amount.Amount(tally.Amount))
	}
}

// isOver is true for the name of a period that nothing is lent from: an earlier anchor gave it, or it ended a while ago.
func (w *wallet) isOver(nameUS int64) bool {
	const grace = 5 * time.Second
	t, s := w.t, latest(w.account.standings)
	if t.lengthUS(t.funded) == 0 {
		return false
	}
	return nameUS < s.renewedUS || !slices.Contains(t.namesBetween(s, t.funded, nameUS, nameUS), nameUS) ||
		w.periodAt(t.startMeant(w.account, s, t.funded, nameUS)).endUS <= t.wall(t.now-grace).UnixMicro()
}

// place gives a tally's period, and the versions that price it.
func (w *wallet) place(nameUS int64, tally *edgev1.Tally) (startUS int64, under versions) {
	t, a := w.t, w.account
	if int(tally.AccountVersion) > a.version() {
		t.fail("priced once: %s has usage under version %d, and has had changes only up to %d", a.id, tally.AccountVersion, a.version())
	}
	under = versions{int(tally.AccountVersion), min(int(tally.PolicyVersion), len(t.editions)) - 1}
	if t.lengthUS(t.funded) > 0 {
		nameUS = t.startMeant(a, a.standingOf(under.standing), t.funded, nameUS)
	}
	p := w.periodAt(nameUS)
	// Exception: old terms price a cut-off proxy's usage only until the end of the hour, or of the period.
	oldest, newest := w.versionsBefore(min(max(tally.Hour*time.Hour.Microseconds(), p.startUS+1), p.endUS)), w.versionsBefore(p.endUS)
	return p.startUS, versions{min(max(under.standing, oldest.standing), newest.standing), min(max(under.edition, oldest.edition), newest.edition)}
}

// add draws usage at once if it is under the latest terms. Any other waits for settle.
func (w *wallet) add(startUS int64, under versions, cost amount.Amount) {
	for range cost / amount.One {
		w.periods[startUS] = append(w.periods[startUS], walletUnit{under: under})
		if w.stale[startUS] || under != w.versionsBefore(math.MaxInt64) {
			w.stale[startUS] = true
		} else {
			w.pay(startUS, len(w.periods[startUS])-1)
		}
	}
}

// settle ends a change to the wallet.
func (w *wallet) settle() {
	for _, startUS := range slices.Sorted(maps.Keys(w.stale)) {
		w.redraw(startUS)
	}
	clear(w.stale)
	for _, startUS := range slices.Sorted(maps.Keys(w.periods)) {
		if debt := w.debtOf(startUS); debt > 0 && w.figures().left > 0 {
			w.redraw(startUS)
			w.t.counts["debts paid by a later lot"]++
		}
	}
	w.history = append(w.history, w.state())
}

// redraw pays for a period afresh, with what the others have left.
func (w *wallet) redraw(startUS int64) {
	all := w.periods[startUS]
	slices.SortStableFunc(all, func(x, y walletUnit) int {
		return cmp.Or(cmp.Compare(x.under.standing, y.under.standing), cmp.Compare(x.under.edition, y.under.edition))
	})
	for i := range all {
		all[i].paidBy = nil
	}
	for i := range all {
		w.pay(startUS, i)
	}
}

func (w *wallet) pay(startUS int64, index int) {
	u := &w.periods[startUS][index]
	o := w.offerOf(*u)
	if u.beyond, u.soft = whole(index) >= o.max, o.cap == softCap; !u.beyond {
		return
	}
	spent := w.state().spent
	for _, l := range w.lots {
		switch {
		case spent[l] == l.amount:
		case l.from > u.under.standing:
			// No lot of its own time is left, so it is debt, which the next lot pays.
			if u.paidBy == nil && o.cap == prepaidCap {
				u.paidBy = l
			}
		case l.until != 0 && l.until <= u.under.standing:
		case u.paidBy == nil || l.expiresAt < u.paidBy.expiresAt:
			u.paidBy = l
		}
	}
}

func (w *wallet) state() walletState {
	s := walletState{w.t.now, map[int64]amount.Amount{}, map[int64]amount.Amount{}, map[*lot]amount.Amount{}, w.reported}
	for startUS, all := range w.periods {
		s.used[startUS] = whole(len(all))
		for _, u := range all {
			if u.paidBy != nil {
				s.spent[u.paidBy] += amount.One
			} else if u.beyond && u.soft {
				s.overage[startUS] += amount.One
			}
		}
	}
	return s
}

func (w *wallet) debtOf(startUS int64) (debt amount.Amount) {
	for _, u := range w.periods[startUS] {
		if u.beyond && u.paidBy == nil && w.offerOf(u).cap == prepaidCap {
			debt += amount.One
		}
	}
	return debt
}

type creditFigures struct{ bought, used, expired, left, debt amount.Amount }

func (w *wallet) figures() (f creditFigures) {
	spent := w.state().spent
	for _, l := range w.lots {
		if f.bought, f.used = f.bought+l.amount, f.used+spent[l]; l.expiresAt <= w.t.now {
			f.expired += l.amount - spent[l]
		} else {
			f.left += l.amount - spent[l]
		}
	}
	for startUS := range w.periods {
		f.debt += w.debtOf(startUS)
	}
	return f
}

// room is how much more some terms allow in a period, given what the lots have left.
func (s walletState) room(o offer, startUS int64, left amount.Amount) amount.Amount {
	room := max(o.max-s.used[startUS], 0) + left
	if o.ceiling > 0 {
		room += max(o.ceiling-o.max-s.overage[startUS], 0)
	}
	return room
}

// paidAbove is what lots have paid for of a period's units beyond a maximum.
func (w *wallet) paidAbove(startUS int64, maximum amount.Amount) (paid amount.Amount) {
	for i, u := range w.periods[startUS] {
		if u.paidBy != nil && whole(i) >= maximum {
			paid += amount.One
		}
	}
	return paid
}
