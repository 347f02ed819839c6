// Package admin serves the services that take the admin token. It only translates: the rules are the ledger's.
package admin

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"connectrpc.com/connect"
	"connectrpc.com/grpcreflect"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/billing"
	"github.com/allotproxy/allot/controlplane/internal/dashboard"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/stripe"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

const (
	maxMessageBytes = 4 << 20
	maxImportBytes  = 128 << 20
)

// ServiceNames are those of the services that Mount serves.
var ServiceNames = []string{
	adminv1connect.AdminServiceName, adminv1connect.BillingServiceName, adminv1connect.StripeServiceName, adminv1connect.WebhookServiceName,
	adminv1connect.DoctorServiceName,
}

// Deps is what the service needs.
type Deps struct {
	Ledger    *ledger.Ledger
	Biller    *billing.Biller
	Outbox    *alerts.Outbox
	Stripe    *stripe.Exporter
	Dashboard *dashboard.Dashboard
	Logger    *slog.Logger
	// Guard lets through only calls that bear the admin token.
	Guard func(http.Handler) http.Handler
	// PolicyFaults says why the policy file, as last read, is not in force.
	PolicyFaults func() []string
	// Doctor checks the deployment.
	Doctor func(context.Context) *adminv1.DiagnoseResponse
}

type service struct{ Deps }

// Mount serves the services and gRPC reflection, all behind deps.Guard.
func Mount(mux *http.ServeMux, deps Deps) {
	mount := func(path string, handler http.Handler) { mux.Handle(path, deps.Guard(curlFriendly(handler))) }
	s := &service{deps}
	mount(adminv1connect.NewAdminServiceHandler(s, handlerOptions(deps.Logger, maxMessageBytes)))
	_, roomy := adminv1connect.NewAdminServiceHandler(s, handlerOptions(deps.Logger, maxImportBytes))
	mount(adminv1connect.AdminServiceImportAccountsProcedure, roomy)
	mount(adminv1connect.NewBillingServiceHandler(s, handlerOptions(deps.Logger, maxMessageBytes)))
	mount(adminv1connect.NewWebhookServiceHandler(s, handlerOptions(deps.Logger, maxMessageBytes)))
	mount(adminv1connect.NewStripeServiceHandler(s, handlerOptions(deps.Logger, maxMessageBytes)))
	mount(adminv1connect.NewDoctorServiceHandler(s, handlerOptions(deps.Logger, maxMessageBytes)))

	reflector := grpcreflect.NewStaticReflector(ServiceNames...)
	mount(grpcreflect.NewHandlerV1(reflector, connect.WithReadMaxBytes(maxMessageBytes)))
	mount(grpcreflect.NewHandlerV1Alpha(reflector, connect.WithReadMaxBytes(maxMessageBytes)))
}

func handlerOptions(logger *slog.Logger, maxBytes int) connect.HandlerOption {
	return connect.WithHandlerOptions(
		connect.WithReadMaxBytes(maxBytes),
		connect.WithCodec(strictJSON("json")),
		connect.WithCodec(strictJSON("json; charset=utf-8")),
		connect.WithInterceptors(connect.UnaryInterceptorFunc(func(next connect.UnaryFunc) connect.UnaryFunc {
			return func(ctx context.Context, request connect.AnyRequest) (connect.AnyResponse, error) {
				response, err := next(ctx, request)
				if err != nil {
					return nil, refusal(ctx, logger, request.Spec().Procedure, err)
				}
				return response, nil
			}
		})),
	)
}

var (
	errStorage = errors.New("the ledger is unavailable; the control plane's log has the cause")

	codes = map[ledger.Code]connect.Code{
		ledger.Invalid:  connect.CodeInvalidArgument,
		ledger.NotFound: connect.CodeNotFound,
		ledger.Exists:   connect.CodeAlreadyExists,
		ledger.Conflict: connect.CodeFailedPrecondition,
	}
)

// refusal gives an error its code. What storage said is logged, and not sent.
func refusal(ctx context.Context, logger *slog.Logger, procedure string, err error) error {
	if _, coded := errors.AsType[*connect.Error](err); coded {
		return err
	}
	if refused, ok := errors.AsType[*ledger.Error](err); ok {
		return connect.NewError(codes[refused.Code], err)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	logger.Error("an admin call failed", "procedure", procedure, "error", err)
	return connect.NewError(connect.CodeUnavailable, errStorage)
}

// actor is who the caller says it is. All callers share one token, so it is not verified.
func actor(ctx context.Context) string {
	if call, ok := connect.CallInfoForHandlerContext(ctx); ok {
		if name := call.RequestHeader().Get("Allot-Actor"); name != "" {
			return name
		}
	}
	return "admin"
}
