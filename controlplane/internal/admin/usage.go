package admin

import (
	"context"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/controlplane/internal/billing"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *service) GetUsage(ctx context.Context, request *adminv1.GetUsageRequest) (*adminv1.GetUsageResponse, error) {
	usage, err := s.Ledger.Usage(ctx, request.Account)
	if err != nil {
		return nil, err
	}
	return &adminv1.GetUsageResponse{
		Account: usage.Account.Id, Plan: usage.Account.Plan, Limits: each(usage.Meters, counter), Owed: billing.MoneyMessages(usage.Owed),
	}, nil
}

func (s *service) GetGlobalUsage(ctx context.Context, _ *adminv1.GetGlobalUsageRequest) (*adminv1.GetGlobalUsageResponse, error) {
	meters, err := s.Ledger.GlobalUsage(ctx)
	return &adminv1.GetGlobalUsageResponse{Limits: each(meters, counter)}, err
}

func (s *service) ListValues(ctx context.Context, request *adminv1.ListValuesRequest) (*adminv1.ListValuesResponse, error) {
	values, err := s.Ledger.Values(ctx, request.Account, request.Limit, int(request.Size))
	if err != nil {
		return nil, err
	}
	return &adminv1.ListValuesResponse{
		Count: values.Count, MaxValues: int64(values.Limit.MaxValues),
		Values: each(values.Busiest, func(meter ledger.Meter) *adminv1.ValueCounter {
			return &adminv1.ValueCounter{Value: meter.Value, Counter: counter(meter)}
		}),
	}, nil
}

func counter(meter ledger.Meter) *adminv1.Counter {
	c := &adminv1.Counter{
		Name:           meter.Limit.Name,
		Kind:           kindText(meter.Limit.Kind),
		KeyId:          optionalKeyID(meter.Key),
		Max:            maximumText(meter.Cap.Max),
		Granted:        meter.Granted.String(),
		Lent:           meter.Lent.String(),
		Cap:            meter.Cap.Mode(),
		Overage:        meter.Overage.String(),
		Owed:           billing.MoneyMessages(meter.Owed),
		Included:       maximumText(meter.Included()),
		ShadowRefusals: meter.ShadowRefusals,
		PeriodStart:    optionalTimestamp(meter.Period.StartUS),
		ResetsAt:       optionalTimestamp(meter.ResetUS),
	}
	if sum := meter.Credits; meter.Cap.Prepaid || sum != (balance.Credits{}) {
		c.Credits = &adminv1.Credits{
			Bought: sum.Bought.String(), Used: sum.Used.String(), Expired: sum.Expired.String(), Left: sum.Left.String(), Debt: sum.Debt.String(),
		}
	}
	if ceiling := meter.Ceiling(); ceiling > 0 {
		c.Ceiling, c.OwedAtCeiling = ceiling.String(), billing.MoneyMessages(meter.OwedAtCeiling)
	}
	if price := meter.Price.After(meter.Overage); price.Currency != "" {
		c.UnitPrice, c.Per, c.Currency = price.Amount.String(), price.Per.String(), price.Currency
	}
	if !meter.Unknown {
		c.Used, c.Remaining = meter.Spent().String(), maximumText(meter.Remaining())
	}
	return c
}

func (s *service) GetUsageHistory(ctx context.Context, request *adminv1.GetUsageHistoryRequest) (*adminv1.GetUsageHistoryResponse, error) {
	var p parser
	query := ledger.HistoryQuery{
		Account: request.Account, Limit: request.Limit, Key: p.optionalKeyID(request.KeyId),
		SinceUS: p.time("since", request.Since), UntilUS: p.time("until", request.Until),
	}
	parts := map[string]*bool{"key": &query.ByKey, "route": &query.ByRoute, "hour": &query.ByHour, "day": &query.ByDay}
	for _, name := range request.By {
		if part := parts[name]; part != nil {
			*part = true
		} else {
			query.ByDimensions = append(query.ByDimensions, name)
		}
	}
	slices.Sort(query.ByDimensions)
	query.ByDimensions = slices.Compact(query.ByDimensions)
	if request.Until != nil && query.UntilUS <= query.SinceUS {
		p.fault("until is not after since")
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	rows, err := s.Ledger.History(ctx, query)
	return &adminv1.GetUsageHistoryResponse{Rows: each(rows, func(row ledger.HistoryRow) *adminv1.UsageRow {
		return usageRow(row, query.ByDimensions)
	})}, err
}

func usageRow(row ledger.HistoryRow, dimensions []string) *adminv1.UsageRow {
	values := make(map[string]string, len(dimensions))
	for _, name := range dimensions {
		values[name] = row.Dimensions.Value(name)
	}
	return &adminv1.UsageRow{
		Limit:          row.Limit,
		Start:          optionalTimestamp(row.StartUS),
		KeyId:          optionalKeyID(row.Key),
		Route:          row.Route,
		Used:           row.Used.String(),
		Requests:       row.Requests,
		ShadowRefusals: row.ShadowRefusals,
		Dimensions:     values,
	}
}
