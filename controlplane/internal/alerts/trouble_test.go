package alerts_test

import (
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func answering(status int, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		for _, header := range headers {
			name, value, _ := strings.Cut(header, ": ")
			w.Header().Set(name, value)
		}
		w.WriteHeader(status)
	}
}

// bare is an outbox in a control plane's stead, on its database and clock. It can send several webhooks at once.
type bare struct {
	*alerts.Outbox
	t     *testing.T
	plane *planetest.Plane
	db    *store.DB
}

// replace closes the control plane, since only one process may have a SQLite database.
func replace(t *testing.T, p *planetest.Plane) *bare {
	t.Helper()
	planetest.Check(t, p.Close())
	b := &bare{t: t, plane: p, db: planetest.Must(store.Open(t.Context(), p.Options.Database))}
	t.Cleanup(func() { _ = b.db.Close() })
	b.restart()
	return b
}

func (b *bare) restart() {
	endpoint := planetest.Must(alerts.NewEndpoint(b.plane.Options.WebhookURL, secret, ""))
	b.Outbox = alerts.NewOutbox(alerts.Deps{DB: b.db, Now: b.plane.Now, Logger: slog.New(slog.DiscardHandler)}, endpoint)
}

func (b *bare) handBack() *planetest.Plane {
	planetest.Check(b.t, b.db.Close())
	return b.plane.Replica()
}

func (b *bare) raise(subjects ...string) {
	planetest.Check(b.t, b.db.Write(b.t.Context(), func(tx *store.Tx) error {
		for _, subject := range subjects {
			b.Raise(tx, []alerts.Event{{Type: "test", Account: "acme", Subject: subject, RaisedUS: b.plane.Now().UnixMicro(), Data: []byte("{}")}})
		}
		return nil
	}))
}

func (b *bare) trouble() alerts.Trouble { return planetest.Must(b.Trouble(b.t.Context())) }

func (r *receiver) count() int {
	ids, _ := r.take()
	return len(ids)
}

func TestAnOverloadedEndpointIsLeftAlone(t *testing.T) {
	r := newReceiver(t)
	p := start(t, "", r.URL)
	const date = "Date: Sun, 06 Nov 1994 08:49:37 GMT"
	tests := []struct {
		answer      http.HandlerFunc
		wait, pause time.Duration
	}{
		{answering(429, "Retry-After: 120"), 2 * time.Minute, 2 * time.Minute},
		{answering(502, "Retry-After: 120"), 2 * time.Minute, 2 * time.Minute},
		{answering(503, date, "Retry-After: Sun, 06 Nov 1994 08:59:37 GMT"), 10 * time.Minute, 10 * time.Minute},
		{answering(504, "Retry-After: 99999999999999999999999"), time.Hour, time.Hour},
		{answering(429, "Retry-After: Fri, 31 Dec 9999 23:59:59 GMT"), time.Hour, time.Hour},
		{answering(429, "Retry-After: 2"), 5 * time.Second, 2 * time.Second},
		{answering(429), 5 * time.Second, 5 * time.Second},
		{answering(502, "Retry-After: -1"), 5 * time.Second, 5 * time.Second},
		{answering(504, date, "Retry-After: Sat, 05 Nov 1994 00:00:00 GMT"), 5 * time.Second, 5 * time.Second},
		{answering(500, "Retry-After: 120"), 2 * time.Minute, 0},
		{answering(503, "Retry-After: soon"), 5 * time.Second, 0},
	}
	for i, account := range p.CreateMany(len(tests), "soft") {
		test := tests[i]
		r.answerWith(test.answer)
		p.Use(account, "80")
		p.Work()
		wait := deliveries(t, p, &adminv1.ListDeliveriesRequest{Account: account})[0].NextAttemptAt.AsTime().Sub(p.Now())
		if r.count() != 1 || wait < test.wait || wait > test.wait*11/10 {
			t.Errorf("case %d: the next attempt is in %v, want %v", i, wait, test.wait)
		}

		r.answerWith(nil)
		p.Use(account, "20")
		if test.pause > 0 {
			p.Pass(test.pause - time.Millisecond)
			p.Work()
			planetest.Same(t, "sent during the pause", [2]int{i, r.count()}, [2]int{i, 0})
			p.Pass(time.Millisecond)
		}
		if p.Work(); r.count() == 0 {
			t.Errorf("case %d: nothing was sent after %v", i, test.pause)
		}
		p.Pass(2 * time.Hour)
		p.Work()
		r.take()
	}
	planetest.Same(t, "delivered", len(deliveries(t, p, &adminv1.ListDeliveriesRequest{State: "delivered"})), 2*len(tests))
}

func TestOneWebhookTriesAnEndpointThatWasOverloaded(t *testing.T) {
	r := newReceiver(t)
	r.answerWith(answering(http.StatusTooManyRequests))
	p := start(t, planetest.SQLite(t), r.URL)
	outbox := replace(t, p)
	outbox.raise("a", "b", "c", "d", "e")
	sent := func() int {
		p.Pass(time.Minute)
		planetest.Check(t, outbox.Deliver(t.Context(), 3))
		return r.count()
	}
	planetest.Same(t, "sent in three passes", []int{sent(), sent(), sent()}, []int{3, 1, 1})
	r.answerWith(nil)
	planetest.Same(t, "sent once it has recovered", sent(), 5)
}

func stopsWhenGone(t *testing.T, database string) {
	t.Helper()
	r := newReceiver(t)
	r.answerWith(answering(http.StatusGone))
	p := start(t, database, r.URL)
	other := replace(t, p)
	other.raise("a", "b", "c")
	planetest.Check(t, other.Deliver(t.Context(), 2))
	planetest.Same(t, "sent before the answer was known", r.count(), 2)
	planetest.Same(t, "trouble", other.trouble(), alerts.Trouble{Retrying: 1, Failed: 1, Gone: true, LastError: "HTTP 410"})

	p = other.handBack()
	r.answerWith(nil)
	p.Use("acme", "80")
	p.Work()
	p.Pass(40 * 24 * time.Hour)
	p.Work()
	planetest.Same(t, "sent by another replica", r.count(), 0)
	all := deliveries(t, p, &adminv1.ListDeliveriesRequest{})
	planetest.Same(t, "whether one has a next attempt", slices.ContainsFunc(all, func(d *adminv1.Delivery) bool { return d.NextAttemptAt != nil }), false)
	refused := deliveries(t, p, &adminv1.ListDeliveriesRequest{State: "failed"})[0].Id
	planetest.Same(t, "times that the remedy was logged", strings.Count(p.Log(), "allot webhooks --resend "+refused), 1)

	planetest.Must(p.Webhooks.ResendDelivery(t.Context(), &adminv1.ResendDeliveryRequest{Id: refused}))
	p.Work()
	planetest.Same(t, "kept, and sent on resuming", [2]int{len(all), r.count()}, [2]int{5, 5})

	r.answerWith(answering(http.StatusGone))
	p.Use("acme", "100")
	p.Work()
	r.answerWith(nil)
	p.Restart()
	p.Work()
	planetest.Same(t, "sent before and after a restart", r.count(), 1)
	p.Options.WebhookURL += "/moved"
	p.Restart()
	p.Work()
	planetest.Same(t, "sent to a new URL", r.count(), 2)
	planetest.Same(t, "trouble at last", replace(t, p).trouble(), alerts.Trouble{})
}

func reportsTrouble(t *testing.T, database string) {
	t.Helper()
	r := newReceiver(t)
	p := start(t, database, r.URL)
	outbox := replace(t, p)
	after := func(wait time.Duration, status int, subjects ...string) alerts.Trouble {
		r.answerWith(answering(status))
		p.Pass(wait)
		outbox.raise(subjects...)
		planetest.Check(t, outbox.Deliver(t.Context(), 1))
		return outbox.trouble()
	}
	planetest.Same(t, "after a success", after(0, 200, "a"), alerts.Trouble{})
	planetest.Same(t, "after a failure", after(0, 500, "b"), alerts.Trouble{Retrying: 1, LastError: "HTTP 500"})
	planetest.Same(t, "after another", after(4*time.Second, 404, "c"), alerts.Trouble{Retrying: 2, LastError: "HTTP 404"})
	outbox.restart()
	planetest.Same(t, "after a restart", outbox.trouble(), alerts.Trouble{Retrying: 2, LastError: "HTTP 404"})
	planetest.Same(t, "after the first is retried", after(2*time.Second, 401), alerts.Trouble{Retrying: 2, LastError: "HTTP 401"})
	for range 9 {
		after(27*time.Hour, 500)
	}
	planetest.Same(t, "after the first gives up", after(27*time.Hour, 500), alerts.Trouble{Retrying: 1, Failed: 1, LastError: "HTTP 500"})
	planetest.Same(t, "after the other is delivered", after(27*time.Hour, 200), alerts.Trouble{Failed: 1, LastError: "HTTP 500"})
	p.Pass(30 * 24 * time.Hour)
	planetest.Check(t, outbox.Prune(t.Context()))
	planetest.Same(t, "after it is forgotten", after(0, 200), alerts.Trouble{})
}
