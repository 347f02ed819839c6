package ledger

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/seeded"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Proxies spend only what they are lent, while their batches are repeated and
// delayed and the account moves between a pooled and a per-key plan.
func TestLeasesAddUpWhateverHappens(t *testing.T) {
	seeded.Check(t, func(r *rapid.T) {
		w := newWorld(t, store.Memory)
		defer w.db.Close()
		acme := w.create("acme", "free")
		// With one key, the same cap binds the same usage under either plan.
		holders, proxies := []holder{acme, w.addKey(acme, KeyEdit{})}, []*testProxy{w.proxy("a"), w.proxy("b")}
		var held [2][2]int64
		var served int64
		var delayed []func()
		r.Repeat(map[string]func(*rapid.T){
			"report": func(r *rapid.T) {
				p, h := rapid.IntRange(0, 1).Draw(r, "proxy"), rapid.IntRange(0, 1).Draw(r, "holder")
				a := ask{limit: "units", by: holders[1], used: rapid.Int64Range(0, held[p][h]).Draw(r, "used")}
				a.keep = rapid.Int64Range(0, held[p][h]-a.used).Draw(r, "keep")
				if perKey := must(w.Account(t.Context(), "acme")).Plan == "keyed"; perKey == (h == 1) {
					a.need, a.want = rapid.Int64Range(0, 70).Draw(r, "need"), rapid.Int64Range(0, 70).Draw(r, "want")
				} else if h == 0 {
					a.keep = 0
				}
				batch := proxies[p].batch(holders[h], a)
				held[p][h], served = proxies[p].send(batch).Leases[0].Held/one, served+a.used
				delayed = append(delayed, func() { proxies[p].send(batch) })
			},
			"repeat": func(r *rapid.T) {
				if len(delayed) > 0 {
					delayed[rapid.IntRange(0, len(delayed)-1).Draw(r, "batch")]()
				}
			},
			"move": func(r *rapid.T) {
				w.pass(time.Second)
				w.update(acme, AccountEdit{Plan: rapid.SampledFrom([]string{"free", "keyed"}).Draw(r, "plan")})
			},
			"": func(r *rapid.T) {
				const total = " FROM counters WHERE key_id = 0 AND kind = $1"
				quota, out := int64(edgev1.Kind_KIND_QUOTA), held[0][0]+held[0][1]+held[1][0]+held[1][1]
				used, lent := w.number("SELECT used"+total, quota), w.number("SELECT lent"+total, quota)
				if used != served*one || lent != out*one || served+out > 100 {
					r.Fatalf("served %d and holding %d of 100, but the ledger has used %s and lent %s", served, out, amount.Amount(used), amount.Amount(lent))
				}
			},
		})
	})
}
