package server

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"connectrpc.com/connect"
	"connectrpc.com/grpchealth"

	"github.com/allotproxy/allot/controlplane/internal/admin"
	"github.com/allotproxy/allot/controlplane/internal/edge"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

const (
	healthTimeout = 2 * time.Second
	// Every proxy checks several times a second, so a good read is believed for this long.
	healthyFor = 200 * time.Millisecond
)

func (s *Server) serveHealth(w http.ResponseWriter, r *http.Request) {
	if err := s.health(r.Context()); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// health says why this replica should get no calls, in words fit for anybody.
// Redis is no part of it: quotas are served without.
func (s *Server) health(ctx context.Context) error {
	select {
	case <-s.stopping:
		return errors.New("shutting down")
	default:
	}
	if last := s.readableAt.Load(); last == nil || time.Since(*last) > healthyFor {
		ctx, cancel := context.WithTimeout(ctx, healthTimeout)
		defer cancel()
		if _, err := s.ledger.Policy(ctx); err != nil {
			return errors.New("the database is unavailable")
		}
		s.readableAt.Store(new(time.Now()))
	}
	if _, err := s.presence.Latest(); err != nil {
		return errors.New("the database takes no writes")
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
