package admin

import (
	"context"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/billing"
	"github.com/allotproxy/allot/controlplane/internal/dashboard"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *service) ListStatements(ctx context.Context, request *adminv1.ListStatementsRequest) (*adminv1.ListStatementsResponse, error) {
	return s.Biller.List(ctx, request)
}

// exportRequest is what the exports of statements and of usage share.
type exportRequest interface {
	GetFormat() string
	GetAccount() string
	GetSince() *timestamppb.Timestamp
	GetUntil() *timestamppb.Timestamp
	GetPageToken() string
}

func (s *service) ExportStatements(ctx context.Context, request *adminv1.ExportStatementsRequest) (*adminv1.ExportStatementsResponse, error) {
	data, next, err := export(ctx, request, func(ctx context.Context, wanted billing.Export) (string, string, error) {
		wanted.StretchColumns, wanted.PriceColumns = request.StretchColumns, request.PriceColumns
		return s.Biller.ExportStatements(ctx, wanted)
	})
	return &adminv1.ExportStatementsResponse{Data: data, NextPageToken: next}, err
}

func (s *service) ExportUsage(ctx context.Context, request *adminv1.ExportUsageRequest) (*adminv1.ExportUsageResponse, error) {
	data, next, err := export(ctx, request, s.Biller.ExportUsage)
	return &adminv1.ExportUsageResponse{Data: data, NextPageToken: next}, err
}

func export(ctx context.Context, request exportRequest, write func(context.Context, billing.Export) (string, string, error)) (data, next string, err error) {
	var p parser
	wanted := billing.Export{
		Format: request.GetFormat(), Account: request.GetAccount(), PageToken: request.GetPageToken(),
		SinceUS: p.time("since", request.GetSince()), UntilUS: p.time("until", request.GetUntil()),
	}
	if request.GetUntil() != nil && wanted.UntilUS <= wanted.SinceUS {
		p.fault("until is not after since")
	}
	if err := p.err(); err != nil {
		return "", "", err
	}
	return write(ctx, wanted)
}

func (s *service) ListDeliveries(ctx context.Context, request *adminv1.ListDeliveriesRequest) (*adminv1.ListDeliveriesResponse, error) {
	return s.Outbox.List(ctx, request)
}

func (s *service) ResendDelivery(ctx context.Context, request *adminv1.ResendDeliveryRequest) (*adminv1.ResendDeliveryResponse, error) {
	delivery, err := s.Outbox.Resend(ctx, actor(ctx), request.Id)
	return &adminv1.ResendDeliveryResponse{Delivery: delivery}, err
}

func (s *service) CreateUsageLink(ctx context.Context, request *adminv1.CreateUsageLinkRequest) (*adminv1.CreateUsageLinkResponse, error) {
	lifetime := dashboard.DefaultLinkLifetime
	if request.Lifetime != nil {
		lifetime = request.Lifetime.AsDuration()
	}
	path, expires, err := s.Dashboard.Link(ctx, actor(ctx), request.Account, lifetime)
	return &adminv1.CreateUsageLinkResponse{Path: path, ExpiresAt: timestamppb.New(expires)}, err
}
