package ledger

import "github.com/allotproxy/allot/controlplane/internal/store"

func aCachedCounterIsTheStoredOne(w *world) {
	acme, p := w.create("acme", "pro"), w.proxy("p")
	p.report(acme, ask{limit: "units", used: 3, need: 5})
	w.ok(w.db.Write(w.t.Context(), func(tx *store.Tx) error {
		tx.Exec("UPDATE counters SET carry_absorbed = 1, carry_overage = 2, carry_reach = 3, carry_account_version = 1, carry_policy_version = 1")
		return nil
	}))
	p.report(acme, ask{limit: "units", used: 4, need: 5})

	units := w.meter(acme, "units")
	loadInto := func(c *counter) func(*txn) error {
		return func(t *txn) error {
			named := t.counter(QuotaPeriod{acme.account, units.Limit.Id, units.Period}.total())
			t.load()
			*c = *named
			return nil
		}
	}
	var cached, stored counter
	w.ok(w.write(w.t.Context(), []string{acme.account}, loadInto(&cached)))
	w.ok(w.read(w.t.Context(), loadInto(&stored)))
	same(w, "the stored carry's versions", stored.carriedTo, versions{1, 1})
	same(w, "the counter", cached, stored)
}
