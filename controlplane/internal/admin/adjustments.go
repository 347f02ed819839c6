package admin

import (
	"context"
	"math"
	"strconv"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// adjustmentRequest is what a grant and a correction share.
type adjustmentRequest interface {
	GetAccount() string
	GetLimit() string
	GetAmount() string
	GetKeyId() string
	GetReason() string
	GetIdempotencyKey() string
}

func (s *service) Grant(ctx context.Context, request *adminv1.GrantRequest) (*adminv1.GrantResponse, error) {
	repeated, err := adjust(ctx, request, nil, s.Ledger.Grant)
	return &adminv1.GrantResponse{Repeated: repeated}, err
}

func (s *service) ListGrants(ctx context.Context, request *adminv1.ListGrantsRequest) (*adminv1.ListGrantsResponse, error) {
	place := paging.Place{Numbers: [5]int64{math.MaxInt64}}
	if err := place.Parse(request.PageToken); err != nil {
		return nil, err
	}
	after := ledger.Grant{GrantedUS: place.Numbers[0], Adjustment: ledger.Adjustment{IdempotencyKey: place.Text}}
	grants, more, err := s.Ledger.Grants(ctx, request.Account, after, int(request.PageSize))
	response := &adminv1.ListGrantsResponse{Grants: each(grants, recordedGrant)}
	if more {
		last := grants[len(grants)-1]
		place = paging.Place{Text: last.IdempotencyKey, Numbers: [5]int64{last.GrantedUS}}
		response.NextPageToken = place.Token()
	}
	return response, err
}

func (s *service) RevokeGrant(ctx context.Context, request *adminv1.RevokeGrantRequest) (*adminv1.RevokeGrantResponse, error) {
	grant, repeated, err := s.Ledger.RevokeGrant(ctx, actor(ctx), request.Account, request.IdempotencyKey, request.Reason)
	return &adminv1.RevokeGrantResponse{Grant: recordedGrant(grant), Repeated: repeated}, err
}

func recordedGrant(g ledger.Grant) *adminv1.RecordedGrant {
	return &adminv1.RecordedGrant{
		IdempotencyKey: g.IdempotencyKey, Limit: g.Limit, KeyId: optionalKeyID(g.Key), Amount: g.Amount.String(), Reason: g.Reason, Actor: g.Actor,
		GrantedAt: timestamp(g.GrantedUS), PeriodStart: optionalTimestamp(g.StartUS), RevokedAt: optionalTimestamp(g.RevokedUS),
	}
}

func (s *service) Correct(ctx context.Context, request *adminv1.CorrectRequest) (*adminv1.CorrectResponse, error) {
	repeated, err := adjust(ctx, request, request.Period, s.Ledger.Correct)
	return &adminv1.CorrectResponse{Repeated: repeated}, err
}

func adjust(ctx context.Context, request adjustmentRequest, period *timestamppb.Timestamp,
	apply func(context.Context, string, ledger.Adjustment) (bool, error),
) (repeated bool, err error) {
	var p parser
	adjustment := ledger.Adjustment{
		Account: request.GetAccount(), Limit: request.GetLimit(), Key: p.optionalKeyID(request.GetKeyId()),
		Amount: p.amount("the amount", request.GetAmount()), Reason: request.GetReason(), IdempotencyKey: request.GetIdempotencyKey(),
		AtUS: p.time("the period", period),
	}
	if err := p.err(); err != nil {
		return false, err
	}
	return apply(ctx, actor(ctx), adjustment)
}

func (s *service) ListAuditEvents(ctx context.Context, request *adminv1.ListAuditEventsRequest) (*adminv1.ListAuditEventsResponse, error) {
	before, err := strconv.ParseInt("0"+request.PageToken, 10, 64)
	if err != nil {
		return nil, refuse(ledger.Invalid, "the page token is not one that this call gave")
	}
	events, next, err := s.Ledger.Audit(ctx, request.Account, before, int(request.PageSize))
	response := &adminv1.ListAuditEventsResponse{Events: each(events, func(e ledger.AuditEvent) *adminv1.AuditEvent {
		return &adminv1.AuditEvent{At: timestamp(e.AtUS), Actor: e.Actor, Action: e.Action, Account: e.Account, Detail: e.Detail}
	})}
	if next != 0 {
		response.NextPageToken = strconv.FormatInt(next, 10)
	}
	return response, err
}
