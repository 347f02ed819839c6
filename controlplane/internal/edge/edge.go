// Package edge serves EdgeService, which proxies call.
package edge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"

	"github.com/allotproxy/allot/controlplane/internal/feed"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	// ServiceName is the service's full name.
	ServiceName = "allot.edge.v1.EdgeService"

	// A filter keeps its calls under a megabyte. That of the first release can send tens.
	maxMessageBytes = 64 << 20
	// maxWait leaves a waiting proxy well short of counting as silent.
	maxWait = 20 * time.Second
	// storageTimeout bounds a call's wait for its turn, and its own work, so that a stuck database piles up no callers.
	storageTimeout = 10 * time.Second
	logInterval    = 10 * time.Second
)

// Deps is what the service needs.
type Deps struct {
	Ledger *ledger.Ledger
	Feed   *feed.Feed
	Logger *slog.Logger
	// Stopping closes when open watches should return.
	Stopping <-chan struct{}
	Metrics  *Metrics
	// Refused is told what was refused for its contents, in words for an admin.
	Refused func(what string)
}

type service struct {
	Deps
	// While the database is down every call of every proxy fails, so few are logged.
	failures, refusals rate.Sometimes
}

// Handler serves the paths under /ServiceName/. It does not check the token.
func Handler(deps Deps) http.Handler {
	s := &service{Deps: deps, failures: rate.Sometimes{Interval: logInterval}, refusals: rate.Sometimes{Interval: logInterval}}
	mux := http.NewServeMux()
	handle(s, mux, "Sync", s.sync)
	handle(s, mux, "Watch", s.watch)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Connect refuses these before any handler sees them.
		if r.ContentLength > maxMessageBytes {
			s.noteRefusal("a call that is too large", "error", "the call is too large", "bytes", r.ContentLength)
		}
		mux.ServeHTTP(w, r)
	})
}

func (s *service) noteRefusal(what string, details ...any) {
	s.Refused(what)
	s.Metrics.refusals.Inc()
	s.refusals.Do(func() { s.Logger.Error("refused a proxy's call, which it will keep and try again", details...) })
}

func handle[Request, Response any](s *service, mux *http.ServeMux, name string, call func(context.Context, *Request) (*Response, error)) {
	procedure := "/" + ServiceName + "/" + name
	s.Metrics.calls.WithLabelValues(name, "ok")
	mux.Handle(procedure, connect.NewUnaryHandlerSimple(procedure, func(ctx context.Context, request *Request) (*Response, error) {
		response, err := call(ctx, request)
		if err != nil {
			refusal := s.refusal(ctx, name, err)
			s.Metrics.calls.WithLabelValues(name, refusal.Code().String()).Inc()
			return nil, refusal
		}
		s.Metrics.calls.WithLabelValues(name, "ok").Inc()
		return response, nil
	},
		connect.WithCodec(codec{}),
		connect.WithReadMaxBytes(maxMessageBytes),
		// The filter cannot inflate an answer.
		connect.WithCompression("gzip", nil, nil),
	))
}

var errStorage = errors.New("the ledger is unavailable; the call is safe to repeat")

func (s *service) refusal(ctx context.Context, procedure string, err error) *connect.Error {
	if batch, refused := errors.AsType[*ledger.RefusedBatch](err); refused {
		s.noteRefusal(fmt.Sprintf("the usage of account %q", batch.Account), "account", batch.Account, "error", batch.Cause)
		return connect.NewError(connect.CodeInvalidArgument, err)
	}
	if _, callers := errors.AsType[*ledger.Error](err); callers {
		s.noteRefusal("a call that breaks the protocol", "error", err)
		return connect.NewError(connect.CodeInvalidArgument, err)
	}
	// The cause of a failure is often known only after the proxy has given up.
	if ctx.Err() == nil || !errors.Is(err, ctx.Err()) {
		s.failures.Do(func() { s.Logger.Error("edge calls are failing", "procedure", procedure, "error", err) })
	}
	if ctx.Err() != nil {
		return connect.NewError(connect.CodeCanceled, ctx.Err())
	}
	return connect.NewError(connect.CodeUnavailable, errStorage)
}

func (s *service) sync(ctx context.Context, request *edgev1.SyncRequest) (*edgev1.SyncResponse, error) {
	ctx, cancel := context.WithTimeout(ctx, storageTimeout)
	defer cancel()
	started := time.Now()
	response, err := s.Ledger.Sync(ctx, request)
	s.Metrics.observeSync(response, time.Since(started))
	return response, err
}

func (s *service) watch(ctx context.Context, request *edgev1.WatchRequest) (*edgev1.WatchResponse, error) {
	waiting, arrived := request.WaitUs > 0, time.Now()
	var timeUp <-chan time.Time
	if waiting {
		timeUp = time.After(time.Duration(min(request.WaitUs, maxWait.Microseconds())) * time.Microsecond)
	}
	for read := s.Ledger.News; ; read = s.Ledger.LaterNews {
		grown, waited := s.Feed.Grown(), time.Since(arrived)
		reading, cancel := context.WithTimeout(ctx, storageTimeout)
		news, fresh, err := read(reading, request)
		cancel()
		if err != nil {
			return nil, err
		}
		if fresh || !waiting {
			if request.WaitUs > 0 {
				news.WaitedUs = waited.Microseconds()
			}
			return news, nil
		}
		select {
		case <-grown:
		case <-timeUp:
			waiting = false
		case <-s.Stopping:
			waiting = false
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
