package server

import (
	"context"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/allotproxy/allot/controlplane/internal/admin"
	"github.com/allotproxy/allot/controlplane/internal/dashboard"
	"github.com/allotproxy/allot/controlplane/internal/edge"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

const healthTimeout = 2 * time.Second

func (s *Server) routes(tokens tokenHashes, pages *dashboard.Dashboard) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/"+edge.ServiceName+"/", s.requireToken("edge", tokens.edge, edge.Handler(edge.Deps{
		Ledger: s.ledger, Feed: s.feed, Logger: s.logger, Stopping: s.stopping, Metrics: edge.NewMetrics(s.metrics.registry),
	})))
	admin.Mount(mux, admin.Deps{
		Ledger: s.ledger, Biller: s.biller, Outbox: s.outbox, Stripe: s.stripe, Dashboard: pages, Logger: s.logger, PolicyFaults: s.policy.Faults,
		Guard: func(next http.Handler) http.Handler { return s.requireToken("admin", tokens.admin, next) },
	})
	pages.Mount(mux)
	mux.Handle(grpchealth.NewHandler(checker{s}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		if err := s.health(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.metrics.registry, promhttp.HandlerOpts{}))
	return mux
}

// requireToken lets through only calls that bear a token, before their bodies are read.
func (s *Server) requireToken(service string, tokenHash []byte, next http.Handler) http.Handler {
	refused := s.metrics.unauthenticated.WithLabelValues(service)
	writer := connect.NewErrorWriter()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, sent, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if subtle.ConstantTimeCompare(hashToken(strings.TrimSpace(sent)), tokenHash) == 1 && strings.EqualFold(scheme, "Bearer") {
			next.ServeHTTP(w, r)
			return
		}
		refused.Inc()
		challenge := `Bearer realm="Allot ` + service + `"`
		if strings.EqualFold(scheme, "Bearer") && strings.TrimSpace(sent) != "" {
			challenge += `, error="invalid_token"`
		}
		w.Header().Set("WWW-Authenticate", challenge)
		_ = writer.Write(w, r, connect.NewError(connect.CodeUnauthenticated,
			fmt.Errorf("this needs the %s token, as \"Authorization: Bearer TOKEN\"", service)))
	})
}

// health says why this replica should get no calls, in words fit for anybody.
// Redis is no part of it: quotas are served without.
func (s *Server) health(ctx context.Context) error {
	select {
	case <-s.stopping:
		return errors.New("shutting down")
	default:
	}
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	if _, err := s.ledger.Policy(ctx); err != nil {
		return errors.New("the database is unavailable")
	}
	if s.ledger.RatesSplit() {
		return ledger.ErrRatesSplit
	}
	return nil
}

type checker struct{ server *Server }

func (c checker) Check(ctx context.Context, request *grpchealth.CheckRequest) (*grpchealth.CheckResponse, error) {
	if !slices.Contains(append([]string{"", edge.ServiceName}, admin.ServiceNames...), request.Service) {
		return nil, connect.NewError(connect.CodeNotFound, fmt.Errorf("unknown service %q", request.Service))
	}
	status := grpchealth.StatusServing
	if c.server.health(ctx) != nil {
		status = grpchealth.StatusNotServing
	}
	return &grpchealth.CheckResponse{Status: status}, nil
}
