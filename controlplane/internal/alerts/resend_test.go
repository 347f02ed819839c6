package alerts_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func resends(t *testing.T, database string) {
	t.Helper()
	r := newReceiver(t)
	r.answerWith(unavailable)
	p := start(t, database, r.URL)
	resend := func(id string) error {
		_, err := p.Webhooks.ResendDelivery(t.Context(), &adminv1.ResendDeliveryRequest{Id: id})
		return err
	}
	refused := func(id, mention string) {
		t.Helper()
		if err := resend(id); !strings.Contains(fmt.Sprint(err), mention) {
			t.Errorf("got %v, want a refusal that mentions %q", err, mention)
		}
	}
	useUpAttempts := func() {
		for range 12 {
			p.Work()
			if next := only(t, p).NextAttemptAt; next != nil {
				p.Pass(next.AsTime().Sub(p.Now()))
			}
		}
		planetest.Same(t, "state", only(t, p).State, "failed")
	}
	p.Use("acme", "80")
	useUpAttempts()
	id := only(t, p).Id
	planetest.Check(t, resend(id))
	refused(id, "is pending")
	useUpAttempts()

	r.answerWith(nil)
	planetest.Check(t, resend(id))
	p.Work()
	ids, bodies := r.take()
	planetest.Same(t, "attempts, ids and bodies", []int{len(ids), len(slices.Compact(ids)), len(slices.Compact(bodies))}, []int{25, 1, 1})
	refused(id, "is delivered")
	refused("msg_"+strings.Repeat("0", 32), "there is no webhook")
	refused("acme\x00", "32 hex digits")
	event := planetest.Must(p.Admin.ListAuditEvents(t.Context(), &adminv1.ListAuditEventsRequest{})).Events[0]
	planetest.Same(t, "the audit log", event.Action+" "+event.Detail, "webhook.resend quota.threshold "+id)

	// An earlier release left a failed delivery as a delivered one is: without its body.
	planetest.Check(t, p.Close())
	db := planetest.Must(store.Open(t.Context(), p.Options.Database))
	planetest.Check(t, db.Write(t.Context(), func(tx *store.Tx) error { tx.Exec("UPDATE deliveries SET state = 'failed'"); return nil }))
	planetest.Check(t, db.Close())
	p = p.Replica()
	refused(id, "did not keep its body")
	p.Options.WebhookURL = ""
	p.Restart()
	refused(id, "no --webhook-url")
}
