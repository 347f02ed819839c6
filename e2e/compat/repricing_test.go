package compat

import (
	"fmt"
	"testing"
)

// The release would have repriced the open periods on either change. So it is left without
// them, and shows what was owed.

func (h *history) planChange(t *testing.T) {
	w := h.twins(t)
	w.both(func(p *plane) { p.stepTo("2027-03-03 15:00") })
	next := map[string]string{"free": "pro", "pro": "free", "scale": "team", "team": "scale"}
	for _, account := range w.today.call("ListAccounts", "{}").Get("accounts").Array() {
		w.today.call("UpdateAccount", fmt.Sprintf(`{"id": %q, "plan": %q}`, account.Get("id").Str, next[account.Get("plan").Str]))
	}
	w.wantSameBills()
}

func (h *history) priceEdit(t *testing.T) {
	w := h.twins(t)
	w.both(func(p *plane) { p.stepTo("2027-03-03 15:00") })
	w.today.editPolicy("price: ", "price: 1") // This raises every price, as from 0.55 to 10.55.
	w.wantSameBills()
}

// New usage must take the new price, and leave the old usage at the old one.
func (h *history) usageAfterPriceEdit(t *testing.T) {
	today := h.open(t, todaysPlane(t))
	today.stepTo("2027-03-03 15:00")
	owed := func() string {
		return compact(today.statements("suspended").Get(`drafts.#(periodEnd=="2027-04-01T00:00:00Z").lines.#.amount`))
	}
	// It used 6,330 units, of which 2,000 are included.
	want(t, "what March owes at the upgrade", owed(), `["58.46"]`)
	today.editPolicy("price: 1.35", "price: 2")
	today.call("ResumeAccount", `{"id": "suspended"}`)
	today.sync(today.admit(h.keys["suspended"].secret, "units", 100))
	want(t, "what March owes after 100 more units", owed(), `["58.46","2.00"]`)
}
