package admin

import (
	"cmp"
	"context"

	"github.com/allotproxy/allot/controlplane/internal/billing"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *service) UpdateAccount(ctx context.Context, request *adminv1.UpdateAccountRequest) (*adminv1.UpdateAccountResponse, error) {
	var p parser
	edit := ledger.AccountEdit{
		Name: request.Name, Plan: request.Plan, AnchorUS: p.optionalTime("the anchor", request.Anchor),
		Unset: request.UnsetOverrides, ClearOverrides: request.ClearOverrides, Reprice: request.Reprice,
		DetailsEdit: ledger.DetailsEdit{StripeCustomer: request.StripeCustomerId, SetMetadata: request.Metadata, UnsetMetadata: request.UnsetMetadata},
	}
	p.accountOverrides(request.Overrides, &edit)
	options := ledger.UpdateOptions{AtUS: p.optionalTime("the change's time", request.At), AtPeriodEnd: request.AtPeriodEnd, DryRun: request.DryRun}
	if err := p.err(); err != nil {
		return nil, err
	}
	result, err := s.Ledger.SubmitUpdate(ctx, actor(ctx), request.Id, edit, options)
	if err != nil {
		return nil, err
	}
	response := &adminv1.UpdateAccountResponse{
		Account: namer{result.After.Policy}.account(result.Account),
		Effect: &adminv1.ChangeEffect{
			LimitsBefore: each(result.Before.Meters, counter), LimitsAfter: each(result.After.Meters, counter),
			OwedBefore: billing.MoneyMessages(result.Before.Owed), OwedAfter: billing.MoneyMessages(result.After.Owed),
			KeptOverrides: each(result.Kept, func(o ledger.KeptOverride) *adminv1.KeptOverride {
				return &adminv1.KeptOverride{
					Limit: o.Limit, KeyId: optionalKeyID(o.Key), Max: cmp.Or(o.Price, maximumText(o.Max)), PlanMax: cmp.Or(o.PlanPrice, maximumText(o.PlanMax)),
				}
			}),
		},
	}
	if result.Scheduled != nil {
		response.Scheduled = scheduledChange(*result.Scheduled)
	}
	return response, nil
}

func (s *service) ListScheduledChanges(ctx context.Context, request *adminv1.ListScheduledChangesRequest) (*adminv1.ListScheduledChangesResponse, error) {
	var place paging.Place
	if err := place.Parse(request.PageToken); err != nil {
		return nil, err
	}
	after := ledger.ScheduledChange{Account: place.Text, AtUS: place.Numbers[0], ID: place.Numbers[1]}
	changes, more, err := s.Ledger.ScheduledChanges(ctx, request.Account, after, int(request.PageSize))
	response := &adminv1.ListScheduledChangesResponse{Changes: each(changes, scheduledChange)}
	if more {
		last := changes[len(changes)-1]
		place = paging.Place{Text: last.Account, Numbers: [5]int64{last.AtUS, last.ID}}
		response.NextPageToken = place.Token()
	}
	return response, err
}

func (s *service) CancelScheduledChange(ctx context.Context, request *adminv1.CancelScheduledChangeRequest) (*adminv1.CancelScheduledChangeResponse, error) {
	cancelled, err := s.Ledger.CancelScheduledChange(ctx, actor(ctx), request.Account, request.Id)
	return &adminv1.CancelScheduledChangeResponse{Change: scheduledChange(cancelled)}, err
}

func scheduledChange(c ledger.ScheduledChange) *adminv1.ScheduledChange {
	return &adminv1.ScheduledChange{
		Id: c.ID, Account: c.Account, At: timestamp(c.AtUS), AtPeriodEnd: c.AtPeriodEnd(),
		Description: c.Description(), Actor: c.Actor, Failure: c.Failure,
	}
}
