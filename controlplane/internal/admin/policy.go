package admin

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/calendar"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

func (s *service) GetPolicy(ctx context.Context, _ *adminv1.GetPolicyRequest) (*adminv1.GetPolicyResponse, error) {
	policy, err := s.Ledger.Policy(ctx)
	if err != nil {
		return nil, err
	}
	response := &adminv1.GetPolicyResponse{Version: policy.Version, Faults: each(s.PolicyFaults(), validText)}
	for _, limit := range policy.Limits {
		response.Limits = append(response.Limits, &adminv1.Limit{
			Name: limit.Name, Kind: kindText(limit.Kind), Period: periodText(limit), Shadow: limit.Shadow, By: limit.By,
		})
	}
	for _, plan := range policy.Plans {
		shown := &adminv1.Plan{Name: plan.Name}
		for i, given := range plan.Terms {
			shown.Terms = append(shown.Terms, planTerms(policy.Limits[i], given))
		}
		response.Plans = append(response.Plans, shown)
	}
	return response, nil
}

func planTerms(limit *edgev1.Limit, given *edgev1.Terms) *adminv1.Terms {
	shown := &adminv1.Terms{
		Limit: limit.Name,
		Max:   maximumText(amount.Amount(given.Max)),
		Per:   strings.ToLower(strings.TrimPrefix(given.Per.String(), "PER_")),
		Cap:   terms.Cap{Soft: given.Soft, Prepaid: given.Prepaid}.Mode(),
	}
	if limit.Kind == edgev1.Kind_KIND_BUCKET {
		if shown.Burst = shown.Max; given.Burst > 0 && given.Max > 0 {
			shown.Burst = amount.Amount(given.Burst).String()
		}
	}
	if over := given.Overage; over != nil {
		shown.Overage = &adminv1.Overage{Price: amount.Amount(over.Price).String(), Per: amount.Amount(over.Per).String(), Currency: over.Currency}
		shown.Overage.Tiers = each(over.Tiers, func(tier *edgev1.Tier) *adminv1.PriceTier {
			return &adminv1.PriceTier{UpTo: amount.Amount(tier.UpTo).String(), Price: amount.Amount(tier.Price).String()}
		})
	}
	if given.Ceiling > 0 {
		shown.Ceiling = amount.Amount(given.Ceiling).String()
	}
	return shown
}

func periodText(limit *edgev1.Limit) string {
	if limit.Zone != nil {
		return cycleText(limit) + " in " + limit.Zone.Name
	}
	return cycleText(limit)
}

func cycleText(limit *edgev1.Limit) string {
	switch {
	case limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_SPAN:
		return spanText(limit.SpanUs) + " from anchor"
	case limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_MONTH:
		return calendar.Unit(limit) + " from anchor"
	case limit.Cycle != edgev1.Cycle_CYCLE_NEVER:
		return "calendar " + calendar.Unit(limit)
	case limit.SpanUs > 0:
		return spanText(limit.SpanUs)
	case limit.Kind == edgev1.Kind_KIND_QUOTA:
		return "never resets"
	}
	return ""
}

// spanText uses the largest unit that divides the span.
func spanText(us int64) string {
	span := time.Duration(us) * time.Microsecond
	for i, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute} {
		if span%unit == 0 {
			return strconv.FormatInt(int64(span/unit), 10) + "dhm"[i:i+1]
		}
	}
	return span.String()
}
