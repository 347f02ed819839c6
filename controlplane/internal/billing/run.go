package billing

import (
	"cmp"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// noLimit marks a row of `unbilled` that only makes sure of a next statement, for adjustments to go on.
const noLimit = 0

// billingRun is one transaction's work on some accounts. It reads and writes for all of them together.
type billingRun struct {
	*ledger.Valuer
	nowUS, cutoffUS int64
	accounts        []*dueAccount

	// Rows to write.
	handled, reminders, carried, uncarried, billed []store.Args
}

// dueAccount is what is due for one account.
type dueAccount struct {
	id string
	// The newest statement has the latest end. A period that ends no later is too late for one of its own.
	lastNumber, lastEndUS int64
	// onTime is in order of period. late goes on the first statement that is made.
	onTime, late []*duePeriod
	// closing has the credits left on the statements that this run has made, by quota.
	closing map[uint64]amount.Amount
}

// duePeriod is one period of one quota.
type duePeriod struct {
	ledger.QuotaPeriod
	// lines are what it is worth now, and billed what earlier statements add up to.
	lines, billed []*adminv1.StatementLine
	credits       *balance.Movement
	// hasLots is true if the account has ever had credits of the quota, even only since the period.
	hasLots bool
}

const periodKey = "account = $1 AND limit_id = $2 AND start_us = $3"

func (p *duePeriod) key() store.Args { return store.Args{p.Account, p.Limit, p.StartUS} }

// startRun reads and values the periods that ended by a cutoff. The accounts are in order.
func (b *Biller) startRun(valuer *ledger.Valuer, accounts []string, cutoffUS int64) *billingRun {
	r := &billingRun{Valuer: valuer, nowUS: b.deps.Now().UnixMicro(), cutoffUS: cutoffUS}
	ids := make([]store.Args, len(accounts))
	for i, id := range accounts {
		r.accounts, ids[i] = append(r.accounts, &dueAccount{id: id, closing: map[uint64]amount.Amount{}}), store.Args{id}
	}
	r.Tx.QueryMany("SELECT number, end_us FROM statements WHERE account = $1 ORDER BY number DESC LIMIT 1", ids, func(i int, row store.Row) {
		row.Scan(&r.accounts[i].lastNumber, &r.accounts[i].lastEndUS)
	})
	r.Tx.QueryMany("SELECT limit_id, start_us, end_us FROM carried WHERE account = $1", ids, func(i int, row store.Row) {
		p := &duePeriod{QuotaPeriod: ledger.QuotaPeriod{Account: accounts[i]}}
		row.Scan(&p.Limit, &p.StartUS, &p.EndUS)
		r.accounts[i].late = append(r.accounts[i].late, p)
	})
	for _, unbilled := range r.Unbilled {
		if p := (&duePeriod{QuotaPeriod: unbilled}); p.EndUS <= cutoffUS {
			i, _ := slices.BinarySearch(accounts, p.Account)
			r.handled = append(r.handled, p.key())
			r.accounts[i].add(p)
		}
	}
	r.valuePeriods()
	return r
}

func (a *dueAccount) add(p *duePeriod) {
	a.late = slices.DeleteFunc(a.late, func(other *duePeriod) bool { return other.Limit == p.Limit && other.StartUS == p.StartUS })
	switch {
	case p.EndUS > a.lastEndUS:
		a.onTime = append(a.onTime, p)
	case p.Limit != noLimit:
		a.late = append(a.late, p)
	}
}

func (r *billingRun) valuePeriods() {
	var due, begun []*duePeriod
	var periods []ledger.QuotaPeriod
	var begunKeys []store.Args
	for _, a := range r.accounts {
		slices.SortFunc(a.onTime, comparePeriods)
		slices.SortFunc(a.late, comparePeriods)
		for _, p := range slices.Concat(a.onTime, a.late) {
			due, periods = append(due, p), append(periods, p.QuotaPeriod)
			// Even one that is on time may have been billed, if the first release then made it longer.
			if p.StartUS < a.lastEndUS {
				begun, begunKeys = append(begun, p), append(begunKeys, p.key())
			}
		}
	}
	for i, valued := range r.Value(periods) {
		due[i].lines, due[i].credits = usageLines(r.Name(periods[i].Limit), periods[i], valued), valued.Credits
		due[i].hasLots = len(valued.Lots) > 0
	}
	r.Tx.QueryMany("SELECT lines FROM billed WHERE "+periodKey, begunKeys, func(i int, row store.Row) {
		var encoded []byte
		row.Scan(&encoded)
		begun[i].billed = decode(r.Tx, encoded).Lines
	})
}

func comparePeriods(a, b *duePeriod) int {
	return cmp.Or(cmp.Compare(a.EndUS, b.EndUS), cmp.Compare(b.StartUS, a.StartUS), cmp.Compare(a.Limit, b.Limit))
}

func (r *billingRun) save() {
	const columns = " (account, limit_id, start_us, end_us) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING"
	r.Tx.ExecMany("DELETE FROM unbilled WHERE "+periodKey, r.handled)
	r.Tx.ExecMany("INSERT INTO unbilled"+columns, r.reminders)
	r.Tx.ExecMany("DELETE FROM carried WHERE "+periodKey, r.uncarried)
	r.Tx.ExecMany("INSERT INTO carried"+columns, r.carried)
	r.Tx.ExecMany(`INSERT INTO billed (account, limit_id, start_us, lines) VALUES ($1, $2, $3, $4)
		ON CONFLICT (account, limit_id, start_us) DO UPDATE SET lines = excluded.lines`, r.billed)
	r.saveClosingCredits()
}
