package server

import (
	"crypto/subtle"
	"fmt"
	"net/http"
	"strings"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/allotproxy/allot/controlplane/internal/admin"
	"github.com/allotproxy/allot/controlplane/internal/dashboard"
	"github.com/allotproxy/allot/controlplane/internal/edge"
)

func (s *Server) routes(tokens tokenHashes, pages *dashboard.Dashboard) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/"+edge.ServiceName+"/", s.requireToken("edge", tokens.edge, edge.Handler(edge.Deps{
		Ledger: s.ledger, Feed: s.feed, Logger: s.logger, Stopping: s.stopping, Metrics: edge.NewMetrics(s.metrics.registry),
		Refused: s.incidents.noteRefusal,
	})))
	admin.Mount(mux, admin.Deps{
		Ledger: s.ledger, Biller: s.biller, Outbox: s.outbox, Stripe: s.stripe, Dashboard: pages, Logger: s.logger, PolicyFaults: s.policy.Faults,
		Doctor: s.diagnose, Guard: func(next http.Handler) http.Handler { return s.requireToken("admin", tokens.admin, next) },
	})
	pages.Mount(mux)
	mux.Handle(grpchealth.NewHandler(checker{s}))
	mux.HandleFunc("GET /healthz", s.serveHealth)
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
		if refused.Inc(); service == "edge" {
			s.incidents.noteWrongToken()
		}
		challenge := `Bearer realm="Allot ` + service + `"`
		if strings.EqualFold(scheme, "Bearer") && strings.TrimSpace(sent) != "" {
			challenge += `, error="invalid_token"`
		}
		w.Header().Set("WWW-Authenticate", challenge)
		_ = writer.Write(w, r, connect.NewError(connect.CodeUnauthenticated,
			fmt.Errorf("this needs the %s token, as \"Authorization: Bearer TOKEN\"", service)))
	})
}
