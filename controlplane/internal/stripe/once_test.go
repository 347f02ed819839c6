package stripe_test

import (
	"context"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *seller) keysUsed() int {
	return len(slices.CompactFunc(s.stripe.Creations(items), func(a, b request) bool { return a.IdempotencyKey == b.IdempotencyKey }))
}

func lostAnswer(s *seller) {
	s.Use("acme", "110")
	s.failItems(loseAnswer)
	s.WorkAt(endOfJanuary)
	s.is("pending", "no valid answer")

	// While Stripe cannot say what it has, nothing may be sent.
	s.stripe.ForgetKeys()
	s.stripe.Fail(func(r request, carryOut func() answer) answer {
		if r.Method == http.MethodGet {
			return stripetest.Error(http.StatusTooManyRequests, "", "Too many requests")
		}
		return carryOut()
	})
	s.workAfter(25 * time.Hour)
	s.is("pending", "Stripe is busy")

	s.stripe.Fail(nil)
	s.nextAttempt()
	s.is("sent", "")
	s.billed("40 eur")
}

func replayedError(s *seller) {
	s.Use("acme", "110")
	s.failItems(breakDown)
	s.WorkAt(endOfJanuary)
	s.stripe.Fail(nil)
	for range 5 {
		s.nextAttempt()
		s.is("pending", "HTTP 500")
	}
	planetest.Same(s.t, "keys used while Stripe may still reconcile", s.keysUsed(), 1)
	s.nextAttempt()
	s.is("sent", "")
	s.billed("40 eur")
}

// lateSuccess is a request that gets a 500, and that Stripe carries out half an hour later.
func lateSuccess(s *seller) {
	s.Use("acme", "110")
	s.failItems(breakDown)
	s.WorkAt(endOfJanuary)
	s.stripe.Fail(nil)
	for range 4 {
		s.nextAttempt()
	}
	s.stripe.Do(http.MethodPost, "/v1/"+items, s.stripe.Creations(items)[0].Body)
	s.nextAttempt()
	s.is("sent", "")
	s.billed("40 eur")
}

func retriesEnd(s *seller) {
	s.Use("acme", "110")
	s.failItems(breakDown)
	s.WorkAt(endOfJanuary)
	for range 10 {
		s.nextAttempt()
	}
	s.failItems(loseAnswer)
	s.nextAttempt()
	s.is("failed", "no valid answer")
	planetest.Same(s.t, "attempts, and whole days", []int{int(s.only().Attempts), int(s.Now().Sub(planetest.Time(endOfJanuary)).Hours()+2) / 24}, []int{12, 3})
	s.stripe.Fail(nil)
	s.stripe.ForgetKeys()
	s.retry()
	s.is("sent", "")
	s.billed("40 eur")
}

func removedCustomer(s *seller) {
	s.Use("acme", "110")
	s.stripe.Fail(breakDown)
	s.WorkAt(endOfJanuary)
	s.stripe.Fail(nil)
	s.setCustomer("")
	s.nextAttempt()
	s.is("failed", "no Stripe customer id")
	s.billed()
}

func racingReplicas(s *seller) {
	const accounts = 20
	planetest.Must(s.Admin.ImportAccounts(s.t.Context(), s.manyAccounts(accounts)))
	s.SetTime(endOfJanuary)
	// A SQLite file has one server, so there its own passes race.
	replicas := []*planetest.Plane{s.Plane, s.Plane, s.Plane}
	if s.onPostgres() {
		replicas = []*planetest.Plane{s.Plane, s.Replica(), s.Replica()}
	}
	var running sync.WaitGroup
	for _, replica := range replicas {
		running.Go(func() {
			if err := replica.Step(s.t.Context()); err != nil {
				s.t.Error(err)
			}
		})
	}
	running.Wait()
	s.Work()
	inStripe := s.stripe.List(items, s.customer)
	planetest.Same(s.t, "requests, items and batches", []int{len(s.stripe.Creations(items)), len(inStripe), len(s.batches("sent"))}, []int{accounts, accounts, accounts})
	if id := inStripe[0].Metadata["allot_account"]; !strings.HasPrefix(id, "a&b=") || !strings.HasSuffix(id, " [é]") {
		s.t.Errorf("the account's id became %q", id)
	}
}

func (s *seller) onPostgres() bool { return strings.HasPrefix(s.Options.Database, "postgres") }

// slowReplica records a failure after its lock has run out and another has finished the batch.
func slowReplica(s *seller) {
	s.Use("acme", "110")
	s.SetTime(endOfJanuary)
	arrived, release := s.stripe.HoldNextAnswer(items)
	finished := make(chan error)
	go func() { finished <- s.Step(context.WithoutCancel(s.t.Context())) }()
	<-arrived
	s.stripe.ForgetKeys()
	s.workAfter(time.Minute)
	planetest.Same(s.t, "attempts while it is locked", s.only().Attempts, 1)
	s.workAfter(5 * time.Minute)
	release(stripetest.Error(http.StatusServiceUnavailable, "", "Unavailable"))
	planetest.Check(s.t, <-finished)
	s.is("sent", "")
	s.billed("40 eur")
}

func (s *seller) backUp() string {
	backup := filepath.Join(s.t.TempDir(), "backup.db")
	planetest.Check(s.t, store.Backup(s.t.Context(), s.Options.Database, backup))
	return backup
}

// restore serves a backup two days later, when Stripe has forgotten its idempotency keys.
func (s *seller) restore(backup string) {
	planetest.Check(s.t, s.Close())
	planetest.Check(s.t, store.Restore(s.t.Context(), backup, s.Options.Database))
	s.Plane = s.Replica()
	s.stripe.ForgetKeys()
	s.workAfter(48 * time.Hour)
}

func restoredBackup(s *seller) {
	// The backup lacks some units and all tiles, so the statement comes back with other lines and figures.
	s.Use("acme", "150")
	backup := s.backUp()
	s.Use("acme", "50")
	s.useTiles("1")
	s.WorkAt(endOfJanuary)
	s.restore(backup)
	s.billed("100 eur", "400 eur")
	planetest.Same(s.t, "the note", s.only().Items[0].Note, "Stripe already had this item, for 400 minor units and not 200; it was left as it is")

	s.refundJanuary("10")
	s.workAfter(time.Minute)
	backup = s.backUp()
	s.WorkAt(endOfFebruary)
	s.restore(backup)
	s.billed("100 eur", "400 eur", "-40 eur")
	planetest.Same(s.t, "batches", len(s.batches("sent")), 2)

	// A second adjustment of the same period and size is another item.
	s.refundJanuary("10.0")
	s.workAfter(time.Minute)
	s.WorkAt("2027-04-01 01:00")
	s.billed("100 eur", "400 eur", "-40 eur", "-40 eur")
}

func keyStaysSecret(s *seller) {
	s.Use("acme", "110")
	s.SetTime(endOfJanuary)
	secret := strings.TrimPrefix(stripetest.Key, "sk_test_")
	for _, given := range []struct {
		answer
		state, mention string
	}{
		{stripetest.Error(http.StatusUnauthorized, "", "Invalid API Key provided: "+stripetest.Key), "pending", "does not accept the key"},
		{stripetest.Error(http.StatusForbidden, "", "The key '"+stripetest.Key+"' may not write"), "pending", "lacks a permission"},
		{answer{Status: http.StatusBadGateway, Body: "Bearer " + stripetest.Key}, "pending", "no valid answer"},
		{answer{Status: http.StatusOK, Body: `{"echo": "` + stripetest.Key + `"}`}, "pending", "no valid answer"},
		{stripetest.Error(http.StatusBadRequest, "", "\x00No\n"+stripetest.Key), "failed", "No [the key]"},
	} {
		s.failItems(func(request, func() answer) answer { return given.answer })
		s.workAfter(time.Hour)
		s.is(given.state, given.mention)
		listed := planetest.Must(s.Stripe.ListStripeBatches(s.t.Context(), &adminv1.ListStripeBatchesRequest{}))
		if strings.Contains(s.Log()+s.Stored()+listed.String(), secret) {
			s.t.Fatalf("the key was logged, stored or shown after %v", given.answer)
		}
	}
}
