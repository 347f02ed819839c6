package admin

import (
	"context"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *service) ListStripeBatches(ctx context.Context, request *adminv1.ListStripeBatchesRequest) (*adminv1.ListStripeBatchesResponse, error) {
	return s.Stripe.List(ctx, request)
}

func (s *service) SendToStripe(ctx context.Context, request *adminv1.SendToStripeRequest) (*adminv1.SendToStripeResponse, error) {
	return s.Stripe.Send(ctx, actor(ctx), request)
}

func (s *service) RetryStripeBatches(ctx context.Context, request *adminv1.RetryStripeBatchesRequest) (*adminv1.RetryStripeBatchesResponse, error) {
	return s.Stripe.Retry(ctx, actor(ctx), request)
}
