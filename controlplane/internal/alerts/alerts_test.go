package alerts_test

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/internal/testserver"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	secret = "whsec_YSBzZWNyZXQgZm9yIHRoZXNlIHRlc3RzIGFsb25l"
	policy = `
version: 1
limits: {units: {quota: month}}
plans: {soft: {units: {max: 100, cap: soft, overage: {price: 2, currency: JPY}}}}
routes: {default: {charge: {units: 1}}}
`
)

// receiver is an endpoint that verifies all it gets with the Standard Webhooks library.
type receiver struct {
	*httptest.Server
	mu          sync.Mutex
	answer      http.HandlerFunc
	ids, bodies []string
}

func newReceiver(t *testing.T) *receiver {
	t.Helper()
	r := &receiver{}
	right, wrong := planetest.Must(standardwebhooks.NewWebhook(secret)), planetest.Must(standardwebhooks.NewWebhookRaw([]byte("another")))
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		if err := right.Verify(body, request.Header); err != nil || wrong.Verify(body, request.Header) == nil {
			t.Errorf("the signature of %s: %v", body, err)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.ids, r.bodies = append(r.ids, request.Header.Get("Webhook-Id")), append(r.bodies, string(body))
		if r.answer != nil {
			r.answer(w, request)
		}
	}))
	t.Cleanup(r.Close)
	return r
}

func (r *receiver) answerWith(answer http.HandlerFunc) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answer = answer
}

// take gives what has arrived since it was last called.
func (r *receiver) take() (ids, bodies []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	ids, bodies, r.ids, r.bodies = r.ids, r.bodies, nil, nil
	return ids, bodies
}

func unavailable(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusServiceUnavailable)
}

func start(t *testing.T, database, url string) *planetest.Plane {
	t.Helper()
	p := planetest.Start(t, policy, server.Options{Database: database, WebhookURL: url, WebhookSecret: secret})
	p.Create("acme", "soft")
	return p
}

func deliveries(t *testing.T, p *planetest.Plane, request *adminv1.ListDeliveriesRequest) (all []*adminv1.Delivery) {
	t.Helper()
	for {
		page := planetest.Must(p.Billing.ListDeliveries(t.Context(), request))
		if all, request.PageToken = append(all, page.Deliveries...), page.NextPageToken; request.PageToken == "" {
			return all
		}
	}
}

func only(t *testing.T, p *planetest.Plane) *adminv1.Delivery {
	t.Helper()
	all := deliveries(t, p, &adminv1.ListDeliveriesRequest{})
	if len(all) != 1 {
		t.Fatalf("want one delivery, got %v", all)
	}
	return all[0]
}

func TestDelivery(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		t.Run("thresholds and statements are announced once", func(t *testing.T) { announces(t, fresh(t)) })
		t.Run("a failure is retried across restarts", func(t *testing.T) { retries(t, fresh(t)) })
		t.Run("retries end", func(t *testing.T) { givesUp(t, fresh(t)) })
		t.Run("a failed one can be sent again", func(t *testing.T) { resends(t, fresh(t)) })
		t.Run("an endpoint that is gone gets nothing until it is resumed", func(t *testing.T) { stopsWhenGone(t, fresh(t)) })
		t.Run("trouble is counted", func(t *testing.T) { reportsTrouble(t, fresh(t)) })
	})
}

func announces(t *testing.T, database string) {
	t.Helper()
	r := newReceiver(t)
	p := start(t, database, r.URL)
	after := func(units string) []string {
		p.Use("acme", units)
		p.Work()
		_, bodies := r.take()
		return bodies
	}
	planetest.Same(t, "below the threshold", after("79.9"), nil)
	planetest.Same(t, "at 80%", after("0.1"), []string{`{"type":"quota.threshold","version":1,"timestamp":"2027-01-10T12:00:00Z","data":{"account":"acme",` +
		`"limit":"units","keyId":"","percent":80,"used":"80","included":"100","periodStart":"2027-01-01T00:00:00Z","periodEnd":"2027-02-01T00:00:00Z"}}`})
	planetest.Must(p.Admin.Correct(t.Context(), &adminv1.CorrectRequest{Account: "acme", Limit: "units", Amount: "-50", Reason: "outage", IdempotencyKey: "1"}))
	planetest.Same(t, "at 80% again", after("55"), nil)
	planetest.Same(t, "past 100%", len(after("20")), 1)

	p.WorkAt("2027-02-01 01:00")
	var event struct {
		Type string
		Data json.RawMessage
	}
	_, bodies := r.take()
	planetest.Check(t, json.Unmarshal([]byte(strings.Join(bodies, "")), &event))
	exported := planetest.Must(p.Billing.ExportStatements(t.Context(), &adminv1.ExportStatementsRequest{Format: "jsonl"})).Data
	planetest.Same(t, "the statement's webhook", event.Type+" "+string(event.Data)+"\n", "statement.final "+exported)
	planetest.Same(t, "both thresholds in the next period", len(after("100")), 2)

	p.Create("other", "soft")
	planetest.Same(t, "delivered", len(deliveries(t, p, &adminv1.ListDeliveriesRequest{Account: "acme", State: "delivered", PageSize: 2})), 5)
	planetest.Same(t, "pending", len(deliveries(t, p, &adminv1.ListDeliveriesRequest{State: "pending"})), 0)
	planetest.Same(t, "another account's", len(deliveries(t, p, &adminv1.ListDeliveriesRequest{Account: "other"})), 0)
	p.WorkAt("2027-02-10 00:00")
	planetest.Same(t, "kept after January's have aged", len(deliveries(t, p, &adminv1.ListDeliveriesRequest{})), 3)
}

func retries(t *testing.T, database string) {
	t.Helper()
	r := newReceiver(t)
	r.answerWith(unavailable)
	p := start(t, database, r.URL)
	p.Use("acme", "80")
	p.Restart()
	p.Work()
	p.Restart()
	p.Pass(4 * time.Second)
	p.Work()
	waiting := only(t, p)
	planetest.Same(t, "before its wait is over", []any{waiting.State, waiting.Attempts, waiting.LastResult}, []any{"pending", 1, "HTTP 503"})

	r.answerWith(nil)
	for range 2 {
		p.Pass(time.Hour)
		p.Work()
	}
	ids, bodies := r.take()
	planetest.Same(t, "ids", ids, []string{waiting.Id, waiting.Id})
	planetest.Same(t, "different bodies", len(slices.Compact(bodies)), 1)
	planetest.Same(t, "state", only(t, p).State, "delivered")
}

func givesUp(t *testing.T, database string) {
	t.Helper()
	r := newReceiver(t)
	r.answerWith(unavailable)
	p := start(t, database, r.URL)
	p.Use("acme", "80")
	began := p.Now()
	var waits []time.Duration
	for p.Work(); only(t, p).State == "pending" && len(waits) < 50; p.Work() {
		waits = append(waits, only(t, p).NextAttemptAt.AsTime().Sub(p.Now()))
		p.Pass(waits[len(waits)-1])
	}
	if took := p.Now().Sub(began); !slices.IsSorted(waits) || took < 70*time.Hour || took > 78*time.Hour {
		t.Errorf("waited %v", waits)
	}
	p.Pass(72 * time.Hour)
	p.Work()
	ids, _ := r.take()
	planetest.Same(t, "the end", []any{only(t, p).State, len(ids)}, []any{"failed", 12})
}

func TestReplicasSendEachWebhookOnce(t *testing.T) {
	r := newReceiver(t)
	first := start(t, testserver.Postgres(t).NewDatabase(t), r.URL)
	first.UsePolicy(policy + "alerts: {owed: off}\n") // That one would race with the period's end.
	replicas, accounts := []*planetest.Plane{first, first.Replica()}, first.CreateMany(40, "soft")
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for _, replica := range replicas {
		running.Go(func() { _ = replica.Run(ctx) })
	}
	awaitDelivered := func(want int) {
		poll, deadline := time.Tick(20*time.Millisecond), time.After(time.Minute)
		for len(deliveries(t, first, &adminv1.ListDeliveriesRequest{State: "delivered"})) < want {
			select {
			case <-poll:
			case <-deadline:
				t.Fatalf("fewer than %d were delivered\n%s", want, first.Log())
			}
		}
	}
	batches := make([][]*edgev1.Batch, len(replicas))
	for i := range replicas {
		for _, account := range accounts {
			batches[i] = append(batches[i], first.Admit(planetest.Use{Account: account, Amount: "85"}))
		}
	}
	var reporting sync.WaitGroup
	for i, proxy := range []string{"0000000a", "0000000b"} {
		reporting.Go(func() { replicas[i].ReportAs(proxy, batches[i]...) })
	}
	reporting.Wait()
	awaitDelivered(2 * len(accounts))
	first.SetTime("2027-02-01 01:00")
	awaitDelivered(3 * len(accounts))
	stop()
	running.Wait()
	ids, _ := r.take()
	slices.Sort(ids)
	planetest.Same(t, "webhooks, and different ones", [2]int{len(ids), len(slices.Compact(ids))}, [2]int{3 * len(accounts), 3 * len(accounts)})
}

func TestRedirectsAreNotFollowed(t *testing.T) {
	r, elsewhere := newReceiver(t), newReceiver(t)
	r.answerWith(http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect).ServeHTTP)
	p := start(t, "", r.URL)
	p.Use("acme", "80")
	p.Work()
	ids, _ := elsewhere.take()
	planetest.Same(t, "after a redirect", []any{len(ids), only(t, p).State, only(t, p).LastResult}, []any{0, "pending", "HTTP 307"})
}

func TestCredentialsAreSentAndNotKept(t *testing.T) {
	r := newReceiver(t)
	p := start(t, planetest.SQLite(t), strings.Replace(r.URL, "//", "//hidden-user:hidden-password@", 1)+"/hidden-path?token=hidden-query")
	r.answerWith(func(w http.ResponseWriter, request *http.Request) {
		user, password, _ := request.BasicAuth()
		planetest.Same(t, "credentials", user+" "+password+" "+request.RequestURI, "hidden-user hidden-password /hidden-path?token=hidden-query")
		// Go's error for this answer quotes it.
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, request.RequestURI+"\r\n\r\n")
	})
	p.Use("acme", "80")
	p.Work()
	planetest.Same(t, "result", only(t, p).LastResult, "no valid HTTP answer")
	kept := p.Log() + p.Stored()
	if !strings.Contains(p.Log(), "tried again") || strings.Contains(kept, "hidden") || strings.Contains(kept, secret[6:]) || strings.Contains(kept, "a secret for") {
		t.Errorf("a credential was kept, or the failure was not logged:\n%s", p.Log())
	}
}

func TestANewEndpointIsSparedOldThresholds(t *testing.T) {
	r := newReceiver(t)
	p := start(t, planetest.SQLite(t), "")
	p.Use("acme", "80")
	p.Pass(48 * time.Hour)
	p.Use("acme", "20")
	p.Work()
	p.Options.WebhookURL = r.URL
	p.Restart()
	p.Work()
	if _, bodies := r.take(); len(bodies) != 1 || !strings.Contains(bodies[0], `"percent":100`) {
		t.Errorf("got %q", bodies)
	}
}

func TestBadEndpointsAreRefusedWithoutRepeatingThem(t *testing.T) {
	for _, c := range []struct{ url, secret, mention string }{
		{"127.0.0.1/hidden", secret, "http://"},
		{"ftp://user:hidden@127.0.0.1", secret, "http://"},
		{"http://user:hidden@127.0.0.1:port", secret, "http://"},
		{"http://127.0.0.1", "", "ALLOT_WEBHOOK_SECRET"},
		{"http://127.0.0.1", "whsec_hiddenAA", "24 bytes"},
		{"http://127.0.0.1", "hidden, and long enough, but not in base64", "base64"},
	} {
		if _, err := alerts.NewEndpoint(c.url, c.secret, ""); err == nil || !strings.Contains(err.Error(), c.mention) || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestAScheduledChangeThatFailsIsAnnouncedOnce(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		r := newReceiver(t)
		p := planetest.Start(t, policy, server.Options{Database: fresh(t), WebhookURL: r.URL, WebhookSecret: secret})
		p.Create("acme", "soft")
		done := planetest.Must(p.Admin.UpdateAccount(t.Context(), &adminv1.UpdateAccountRequest{Id: "acme", Overrides: map[string]string{"units": "5"}, AtPeriodEnd: true}))
		p.UsePolicy(strings.ReplaceAll(policy, "units", "credits"))
		p.WorkAt("2027-02-01 00:00")
		p.WorkAt("2027-02-02 00:00")
		_, bodies := r.take()
		planetest.Same(t, "webhooks", bodies, []string{`{"type":"scheduled_change.failed","version":1,"timestamp":"2027-02-01T00:00:00Z",` +
			`"data":{"account":"acme","id":"` + strconv.FormatInt(done.Scheduled.Id, 10) + `","at":"2027-02-01T00:00:00Z","description":"override units: 5",` +
			`"failure":"unknown limit \"units\"; the policy has credits"}}`})
	})
}
