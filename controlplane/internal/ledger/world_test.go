package ledger

import (
	"crypto/rand"
	"errors"
	"log/slog"
	"path/filepath"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/feed"
	"github.com/allotproxy/allot/controlplane/internal/policy"
	"github.com/allotproxy/allot/controlplane/internal/rates"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/testserver"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

const testPolicy = `
version: 1
limits:
  units: {quota: month}
  cycle: {quota: 30d, from: anchor, max: 100}
  trial: {quota: never, max: 5}
  slots: {gauge: true, hold_timeout: 1h, max: 2}
  rate:  {bucket: 1m, max: 10}
  by_ip: {bucket: 1m, per: ip, max: 60}
plans:
  free:  {units: 100}
  pro:   {units: 1000}
  keyed: {units: {max: 100, per: key}}
  soft:  {units: {max: 100, cap: soft}}
  open:  {units: unlimited}
routes:
  GET /a: {charge: {units: 1, cycle: 1, trial: 1, rate: 1, by_ip: 1}}
  GET /b: {charge: {units: 2, slots: {hold: response.body.id}}}
`

// one is a whole unit, as the wire carries it.
const one = int64(amount.One)

// eachDatabase passes a maker of empty databases of each kind.
func eachDatabase[T interface {
	testing.TB
	Run(string, func(T)) bool
}](t T, run func(t T, fresh func(testing.TB) string)) {
	t.Run("sqlite", func(t T) {
		run(t, func(tb testing.TB) string { tb.Helper(); return filepath.Join(tb.TempDir(), "allot.db") })
	})
	t.Run("postgres", func(t T) { run(t, testserver.Postgres(t).NewDatabase) })
}

// world is a ledger with a clock that the test moves.
type world struct {
	*Ledger
	t        testing.TB
	location string
	clockUS  *atomic.Int64
	version  int64
}

func newWorld(tb testing.TB, location string) *world {
	tb.Helper()
	w := &world{t: tb, location: location, clockUS: &atomic.Int64{}}
	w.clockUS.Store(time.Date(2027, 1, 10, 12, 0, 0, 0, time.UTC).UnixMicro())
	w.open()
	w.usePolicy(testPolicy)
	return w
}

func (w *world) open() {
	db := must(store.Open(w.t.Context(), w.location))
	w.t.Cleanup(func() { _ = db.Close() })
	w.Ledger = must(Open(w.t.Context(), Config{
		DB: db, Feed: feed.New(db), Rates: rates.NewMemory(), Random: rand.Reader, Logger: slog.New(slog.DiscardHandler),
		Now: func() time.Time { return time.UnixMicro(w.clockUS.Load()) },
	}))
}

func (w *world) restart() {
	w.ok(w.db.Close())
	w.open()
}

func (w *world) pass(d time.Duration) { w.clockUS.Add(d.Microseconds()) }

// run lets time pass with the control plane up.
func (w *world) run(d time.Duration) {
	for ; d > 0; d -= 5 * time.Second {
		w.pass(min(d, 5*time.Second))
		w.ok(w.Upkeep(w.t.Context()))
		w.ok(w.Sweep(w.t.Context()))
	}
}

func (w *world) tryPolicy(source string) (err error) {
	version, _, err := w.PublishPolicy(w.t.Context(), must(policy.Load("test.yaml", []byte(source))))
	if err == nil {
		w.version = version
	}
	return err
}

func (w *world) usePolicy(source string) { w.ok(w.tryPolicy(source)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (w *world) ok(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

func same[T any](w *world, what string, got, want T) {
	w.t.Helper()
	if !reflect.DeepEqual(got, want) {
		w.t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func (w *world) refused(err error, code Code, mention string) {
	w.t.Helper()
	if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Code != code || !strings.Contains(refusal.Message, mention) {
		w.t.Errorf("got %v, want a refusal of code %d that mentions %q", err, code, mention)
	}
}

func failure[T any](_ T, err error) error { return err }

func (w *world) create(id, plan string) holder {
	must(w.CreateAccount(w.t.Context(), "test", id, AccountEdit{Plan: plan}))
	return holder{account: id}
}

func (w *world) update(of holder, edit AccountEdit) Account {
	return must(w.UpdateAccount(w.t.Context(), "test", of.account, edit))
}

func (w *world) renew(id string) Account {
	account, _, err := w.RenewAccount(w.t.Context(), "test", id, "")
	w.ok(err)
	return account
}

func (w *world) addKey(of holder, edit KeyEdit) holder {
	key, _, err := w.CreateKey(w.t.Context(), "test", of.account, edit)
	w.ok(err)
	return holder{of.account, key.Id}
}

func (w *world) meter(of holder, limit string) Meter {
	w.t.Helper()
	for _, m := range must(w.Usage(w.t.Context(), of.account)).Meters {
		if m.Limit.Name == limit && m.Key == of.key {
			return m
		}
	}
	w.t.Fatalf("%v has no meter for %s", of, limit)
	return Meter{}
}

// expect checks a counter, in whole units.
func (w *world) expect(of holder, limit string, used, lent int64) {
	w.t.Helper()
	m := w.meter(of, limit)
	same(w, limit+" used and lent", [2]int64{int64(m.Used), int64(m.Lent)}, [2]int64{used * one, lent * one})
}

// number reads the one value of a query.
func (w *world) number(query string, args ...any) (n int64) {
	w.ok(w.db.Read(w.t.Context(), func(tx *store.Tx) error { tx.Get(query, args, &n); return nil }))
	return n
}

// ask is a report of a limit's current period, in whole units.
type ask struct {
	limit                         string
	used, keep, least, need, want int64
	by                            holder
	posting                       edgev1.Posting
	holds                         []*edgev1.HoldChange
}

// testProxy speaks the edge protocol by hand.
type testProxy struct {
	w        *world
	id       *edgev1.Proxy
	sequence uint64
	watched  edgev1.WatchRequest
}

func (w *world) proxy(id string) *testProxy {
	p := &testProxy{w: w, id: &edgev1.Proxy{Id: id, Name: "envoy-" + id}}
	p.news()
	return p
}

func (p *testProxy) news() *edgev1.WatchResponse {
	p.watched.Proxy = p.id
	news, _, err := p.w.News(p.w.t.Context(), &p.watched)
	p.w.ok(err)
	p.watched.Epoch, p.watched.Cursor, p.watched.PolicyVersion = news.Epoch, news.Cursor, news.PolicyVersion
	return news
}

// pushed gives the holders that changes since the last news name in one field.
func (p *testProxy) pushed(field func(*edgev1.Change) []*edgev1.Holder) (named []holder) {
	for _, change := range p.news().Changes {
		for _, each := range field(change) {
			named = append(named, holder{each.Account, each.Key})
		}
	}
	return named
}

func (p *testProxy) recalls() []holder   { return p.pushed((*edgev1.Change).GetRecalls) }
func (p *testProxy) refreshes() []holder { return p.pushed((*edgev1.Change).GetRefreshes) }

// batch seals the next batch, knowing the account as it is now.
func (p *testProxy) batch(of holder, asks ...ask) *edgev1.Batch {
	w := p.w
	account, current := must(w.Account(w.t.Context(), of.account)), must(w.Policy(w.t.Context()))
	p.sequence++
	batch := &edgev1.Batch{Account: of.account, Key: of.key, Sequence: p.sequence, AccountVersion: account.Version}
	for _, a := range asks {
		limit := current.Limit(terms.ID(a.limit))
		named := period.At(limit, account.AnchorUs, account.RenewedUs, max(w.nowUS(), account.RenewedUs))
		report := &edgev1.Report{
			Limit: limit.Id, Kind: limit.Kind, PeriodStartUs: named.StartUS, Holds: a.holds,
			Keep: a.keep * one, Least: a.least * one, Need: a.need * one, Want: a.want * one, Step: one,
		}
		if isRate(limit.Kind) {
			report.Spent = a.used * one
		} else if a.used > 0 {
			report.Tallies = []*edgev1.Tally{{
				Key: a.by.key, Route: terms.ID("GET /a"), Hour: w.nowUS() / hourUS, Amount: a.used * one, Requests: a.used, Posting: a.posting,
			}}
		}
		batch.Reports = append(batch.Reports, report)
	}
	return batch
}

func (p *testProxy) trySend(batches ...*edgev1.Batch) (*edgev1.SyncResponse, error) {
	return p.w.Sync(p.w.t.Context(), &edgev1.SyncRequest{Proxy: p.id, PolicyVersion: p.w.version, Batches: batches})
}

func (p *testProxy) send(batch *edgev1.Batch) *edgev1.Receipt {
	return must(p.trySend(batch)).Receipts[0]
}

func (p *testProxy) report(of holder, a ask) *edgev1.Lease { return p.send(p.batch(of, a)).Leases[0] }

// holds reports, and checks what the proxy then holds.
func (p *testProxy) holds(of holder, a ask, want int64) *edgev1.Lease {
	p.w.t.Helper()
	lease := p.report(of, a)
	same(p.w, p.id.Id+" holds", lease.Held, want*one)
	return lease
}

// holder is an account, or one of its keys.
type holder struct {
	account string
	key     uint64
}
