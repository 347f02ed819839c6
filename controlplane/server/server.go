// Package server is Allot's control plane, as an http.Handler.
package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/billing"
	"github.com/allotproxy/allot/controlplane/internal/dashboard"
	"github.com/allotproxy/allot/controlplane/internal/feed"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/rates"
	"github.com/allotproxy/allot/controlplane/internal/replica"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/controlplane/internal/stripe"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// Options configure a control plane.
type Options struct {
	// PolicyFile is read at the start, and again whenever it changes.
	PolicyFile string
	// Database is the path of a SQLite file, ":memory:", or a postgres:// URL.
	Database string
	// Redis is the URL of the store in which replicas share rate limits. One
	// control plane alone needs none.
	Redis string
	// AdminToken opens the admin service and EdgeToken the proxies'. They must
	// differ, and both are needed unless ShowToken is set.
	AdminToken, EdgeToken string
	// ShowToken lets a token be left out. One is then made for the service,
	// "admin" or "edge", and passed here once. The database keeps its hash.
	ShowToken func(service, token string) error
	// WebhookURL is where thresholds and final statements are announced, if
	// anywhere. It needs a WebhookSecret: "whsec_" and 24 or more bytes in base64.
	WebhookURL, WebhookSecret string
	// WebhookSecretFile has such secrets, one a line, beside WebhookSecret or in
	// its place. It is read again whenever it changes.
	WebhookSecretFile string
	// StripeKey turns the priced lines of final statements into invoice items. It
	// needs StripeURL, which has no default: Stripe's own is https://api.stripe.com.
	StripeKey, StripeURL string
	// StripeMode is "pending", the default, to leave items for the customer's next
	// invoice, or "invoice" to create one for each statement.
	StripeMode string
	// StripeRate is the most requests a second to Stripe. It defaults to 10.
	StripeRate int

	// Now is the clock that decides periods. It defaults to time.Now.
	Now func() time.Time
	// Random is the source of keys and epochs. It defaults to crypto/rand, and
	// only a simulation should set it.
	Random io.Reader
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// Server is one replica of the control plane.
type Server struct {
	db      *store.DB
	rates   rates.Store
	feed    *feed.Feed
	ledger  *ledger.Ledger
	biller  *billing.Biller
	outbox  *alerts.Outbox
	stripe  *stripe.Exporter
	logger  *slog.Logger
	policy  *policyFile
	metrics *metrics
	handler http.Handler

	presence  *replica.Presence
	incidents *incidents
	usesRedis bool
	// readableAt is when a health check last read the database.
	readableAt atomic.Pointer[time.Time]

	stopping chan struct{}
	stop     func()
}

// Open migrates the database, and loads and publishes the policy. Nothing
// happens in the background until Run.
func Open(ctx context.Context, options Options) (_ *Server, err error) {
	if err := checkTokens(options); err != nil {
		return nil, err
	}
	endpoint, err := alerts.NewEndpoint(options.WebhookURL, options.WebhookSecret, options.WebhookSecretFile)
	if err != nil {
		return nil, err
	}
	stripeClient, err := stripe.NewClient(stripe.Config{Key: options.StripeKey, URL: options.StripeURL, Mode: options.StripeMode, Rate: options.StripeRate})
	if err != nil {
		return nil, err
	}
	s := &Server{logger: cmp.Or(options.Logger, slog.Default()), stopping: make(chan struct{})}
	s.stop = sync.OnceFunc(func() { close(s.stopping) })
	s.policy = &policyFile{path: options.PolicyFile, logger: s.logger}
	// A faulty policy is refused before a database is made for it.
	source, compiled, err := s.policy.load()
	if err != nil {
		return nil, err
	}

	config := ledger.Config{Now: options.Now, Random: cmp.Or(options.Random, rand.Reader), Logger: s.logger}
	if config.Now == nil {
		config.Now = time.Now
	}
	if config.Rates, config.SharedRates, err = openRates(ctx, options.Redis); err != nil {
		return nil, err
	}
	defer closeOnFailure(&err, config.Rates)
	for _, warning := range config.Rates.Warnings() {
		s.logger.Warn(warning)
	}
	if config.DB, err = store.Open(ctx, options.Database); err != nil {
		return nil, err
	}
	defer closeOnFailure(&err, config.DB)
	config.Feed = feed.New(config.DB)
	s.db, s.rates, s.feed = config.DB, config.Rates, config.Feed
	if s.ledger, err = ledger.Open(ctx, config); err != nil {
		return nil, err
	}
	// A replica that is turned away must not have replaced the fleet's policy.
	if err := s.ledger.LockRatesFor(ctx, compiled); err != nil {
		return nil, err
	}
	s.policy.ledger = s.ledger
	if err := s.policy.publish(ctx, source, compiled); err != nil {
		return nil, err
	}
	tokens, err := settleTokens(ctx, config.DB, options)
	if err != nil {
		return nil, err
	}
	s.usesRedis, s.incidents = config.SharedRates, &incidents{now: config.Now, failingJobs: map[string]bool{}}
	s.presence = replica.New(s.db, config.Now, s.status)
	s.metrics = newMetrics(s)
	s.outbox = alerts.NewOutbox(alerts.Deps{Ledger: s.ledger, DB: s.db, Now: config.Now, Logger: s.logger}, endpoint)
	s.stripe = stripe.New(stripe.Deps{
		Ledger: s.ledger, DB: s.db, Now: config.Now, Logger: s.logger, Stopping: s.stopping,
		Statements: func(ctx context.Context, request *adminv1.ListStatementsRequest) (*adminv1.ListStatementsResponse, error) {
			return s.biller.List(ctx, request)
		},
	}, stripeClient)
	s.biller = billing.New(billing.Deps{Ledger: s.ledger, DB: s.db, Outbox: s.outbox, Finalised: s.stripe.Queue, Now: config.Now})
	pages, err := dashboard.Open(ctx, dashboard.Deps{
		Ledger: s.ledger, Biller: s.biller, Stripe: s.stripe, DB: s.db, Now: config.Now, Logger: s.logger,
		AdminTokenHash: tokens.admin, Refused: s.metrics.unauthenticated.WithLabelValues("dashboard").Inc,
	})
	if err != nil {
		return nil, err
	}
	s.handler = s.routes(tokens, pages)
	return s, nil
}

func openRates(ctx context.Context, url string) (_ rates.Store, shared bool, err error) {
	if url == "" {
		return rates.NewMemory(), false, nil
	}
	redis, err := rates.OpenRedis(ctx, url)
	if err != nil {
		return nil, false, fmt.Errorf("open Redis: %w", err)
	}
	return redis, true, nil
}

func closeOnFailure(err *error, opened io.Closer) {
	if *err != nil {
		_ = opened.Close()
	}
}

// Handler serves the edge and admin services, /healthz, /metrics, gRPC health
// and reflection, and the dashboard. gRPC needs it served over HTTP/2.
func (s *Server) Handler() http.Handler { return s.handler }

// Close ends open watches and closes the stores. End Run first.
func (s *Server) Close() error {
	s.stop()
	return errors.Join(s.db.Close(), s.rates.Close())
}
