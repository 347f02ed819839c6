// Package billing turns the ledger's counters into statements.
//
// The ledger lists in `unbilled` each period that is open or has changed. Once
// its grace has passed, a period is valued and goes on a statement. One that
// changes later is valued again, whole, and the difference from what was billed
// goes on the account's next statement.
package billing

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const (
	// A transaction is short, so that proxies' reports are settled between two.
	periodsInBatch = 250
	batchesInPass  = 20
	// lookEveryUS is how soon a renewal, a late report or a shorter grace is noticed.
	lookEveryUS = int64(time.Second / time.Microsecond)
)

// Deps is what a biller needs.
type Deps struct {
	Ledger *ledger.Ledger
	DB     *store.DB
	// Outbox announces final statements.
	Outbox *alerts.Outbox
	// Finalised is given the statements that turn final in a transaction.
	Finalised func(*store.Tx, []*adminv1.Statement)
	Now       func() time.Time
}

// Biller makes and reads statements. It is safe for concurrent use, by any number of replicas.
type Biller struct {
	deps Deps

	mu sync.Mutex
	// Nothing is due between these times.
	idleFromUS, idleUntilUS int64
}

// New makes a biller.
func New(deps Deps) *Biller { return &Biller{deps: deps} }

// Finalise issues statements that are due, for up to 5,000 periods. While none
// is, it reads the database once a second.
func (b *Biller) Finalise(ctx context.Context) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for range batchesInPass {
		nowUS := b.deps.Now().UnixMicro()
		if b.idleFromUS <= nowUS && nowUS < b.idleUntilUS {
			return nil
		}
		policy, err := b.deps.Ledger.Policy(ctx)
		if err != nil {
			return err
		}
		cutoffUS := nowUS - policy.StatementGraceUs
		accounts, nextEndUS, err := b.due(ctx, cutoffUS)
		if err != nil {
			return err
		}
		if len(accounts) == 0 {
			b.idleFromUS, b.idleUntilUS = nowUS, nowUS+nextEndUS-cutoffUS
			return nil
		}
		if err := b.deps.Ledger.WriteBills(ctx, accounts, func(v *ledger.Valuer) { b.finalise(b.startRun(v, accounts, cutoffUS)) }); err != nil {
			return err
		}
	}
	return nil
}

// due finds some accounts with a period that ended by the cutoff, and when to look again if there are none.
func (b *Biller) due(ctx context.Context, cutoffUS int64) (accounts []string, nextEndUS int64, err error) {
	nextEndUS = cutoffUS + lookEveryUS
	err = b.deps.DB.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT account, end_us FROM unbilled WHERE end_us < $1 ORDER BY end_us LIMIT $2", store.Args{nextEndUS, periodsInBatch}, func(row store.Row) {
			var account string
			var endUS int64
			if row.Scan(&account, &endUS); endUS <= cutoffUS {
				accounts = append(accounts, account)
			}
			nextEndUS = min(nextEndUS, endUS)
		})
		return nil
	})
	slices.Sort(accounts)
	return slices.Compact(accounts), nextEndUS, err
}

// finalise runs on what was read under the accounts' locks, so a replica that comes second finds nothing.
func (b *Biller) finalise(r *billingRun) {
	var statements []store.Args
	var events []alerts.Event
	var finalised []*adminv1.Statement
	for _, a := range r.accounts {
		for _, statement := range r.statements(a) {
			a.lastNumber++
			statement.Number, statement.FinalAt = int32(a.lastNumber), timestamp(r.nowUS)
			endUS := statement.PeriodEnd.AsTime().UnixMicro()
			statements = append(statements, store.Args{a.id, a.lastNumber, endUS, r.nowUS, encode(r.Tx, statement)})
			finalised = append(finalised, statement)
			if b.deps.Outbox.Wanted() {
				events = append(events, alerts.Event{
					Type: "statement.final", Account: a.id, Subject: fmt.Sprintf("%d %d", a.lastNumber, endUS),
					RaisedUS: r.nowUS, Data: toJSON(r.Tx, statement),
				})
			}
		}
	}
	r.Tx.ExecMany("INSERT INTO statements (account, number, end_us, final_us, statement) VALUES ($1, $2, $3, $4, $5)", statements)
	r.save()
	b.deps.Outbox.Raise(r.Tx, events)
	b.deps.Finalised(r.Tx, finalised)
}

// drafts gives the statements that an account would have if nothing more happened, newest first.
func (b *Biller) drafts(valuer *ledger.Valuer, account string) []*adminv1.Statement {
	r := b.startRun(valuer, []string{account}, math.MaxInt64)
	a := r.accounts[0]
	if len(a.onTime) == 0 && len(a.late) > 0 {
		a.add(&duePeriod{QuotaPeriod: ledger.QuotaPeriod{Account: account, Limit: noLimit, Period: r.nextPeriod(a)}})
	}
	drafts := r.statements(a)
	slices.Reverse(drafts)
	return drafts
}

func timestamp(us int64) *timestamppb.Timestamp { return timestamppb.New(time.UnixMicro(us)) }

func encode(tx *store.Tx, statement *adminv1.Statement) []byte {
	encoded, err := proto.Marshal(statement)
	tx.Fail(err)
	return encoded
}

func decode(tx *store.Tx, encoded []byte) *adminv1.Statement {
	statement := &adminv1.Statement{}
	tx.Fail(proto.Unmarshal(encoded, statement))
	return statement
}
