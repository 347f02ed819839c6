package admin

import (
	"cmp"
	"context"
	"math"
	"strconv"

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
	var p parser
	grant := p.adjustment(request)
	switch {
	case request.NeverExpires && request.ExpiresAt != nil:
		p.fault("give either an expiry or neverExpires")
	case request.NeverExpires:
		grant.ExpiresUS = ledger.Never
	case request.ExpiresAt != nil:
		grant.ExpiresUS = cmp.Or(p.time("the expiry", request.ExpiresAt), -1) // Zero would mean a grant for this period.
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	repeated, err := s.Ledger.Grant(ctx, actor(ctx), grant)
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
	recorded := &adminv1.RecordedGrant{
		IdempotencyKey: g.IdempotencyKey, Limit: g.Limit, KeyId: optionalKeyID(g.Key), Amount: g.Amount.String(), Reason: g.Reason, Actor: g.Actor,
		GrantedAt: timestamp(g.GrantedUS), PeriodStart: optionalTimestamp(g.StartUS), RevokedAt: optionalTimestamp(g.RevokedUS),
	}
	if g.ExpiresUS != 0 {
		recorded.Lot = &adminv1.Lot{Used: g.Credits.Used.String(), Expired: g.Credits.Expired.String(), Left: g.Credits.Left.String()}
		if g.ExpiresUS != ledger.Never {
			recorded.Lot.ExpiresAt = timestamp(g.ExpiresUS)
		}
	}
	return recorded
}

func (s *service) Correct(ctx context.Context, request *adminv1.CorrectRequest) (*adminv1.CorrectResponse, error) {
	var p parser
	correction := p.adjustment(request)
	if correction.AtUS = p.time("the period", request.Period); p.err() != nil {
		return nil, p.err()
	}
	repeated, err := s.Ledger.Correct(ctx, actor(ctx), correction)
	return &adminv1.CorrectResponse{Repeated: repeated}, err
}

func (p *parser) adjustment(request adjustmentRequest) ledger.Adjustment {
	return ledger.Adjustment{
		Account: request.GetAccount(), Limit: request.GetLimit(), Key: p.optionalKeyID(request.GetKeyId()),
		Amount: p.amount("the amount", request.GetAmount()), Reason: request.GetReason(), IdempotencyKey: request.GetIdempotencyKey(),
	}
}

func (s *service) RecordUsage(ctx context.Context, request *adminv1.RecordUsageRequest) (*adminv1.RecordUsageResponse, error) {
	events := make([]ledger.UsageEvent, len(request.Events))
	for i, e := range request.Events {
		var p parser
		events[i] = ledger.UsageEvent{
			Account: e.Account, Limit: e.Limit, Key: p.optionalKeyID(e.KeyId), Amount: p.amount("the amount", e.Amount),
			IdempotencyKey: e.IdempotencyKey, Dimensions: e.Dimensions,
		}
		if e.At != nil {
			events[i].AtUS = cmp.Or(p.time("the time", e.At), -1) // Zero would mean now.
		}
		if err := p.err(); err != nil {
			return nil, ledger.OfEvent(events, i, err)
		}
	}
	repeated, err := s.Ledger.Record(ctx, events)
	return &adminv1.RecordUsageResponse{Recorded: int32(len(events) - len(repeated)), Repeated: each(repeated, func(i int) int32 { return int32(i) })}, err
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
