package admission

import (
	"errors"
	"slices"
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/pricing"
	"github.com/allotproxy/allot/shared/render"
)

// NewestFormat is the latest Policy.format that these rules can run. They run all earlier ones too.
const NewestFormat = 2

// Rules is a policy that is ready for use. It is not safe for concurrent use.
type Rules struct {
	Policy   *edgev1.Policy
	Renderer *render.Renderer
	book     *pricing.Book
	periods  periodCache

	countsByValue bool
	keyShapes     []keyShape
	// reservable says of each limit whether a running request can hold a part of it that may come back.
	reservable []bool
}

// NoRules stands in before the first policy. It can render a refusal, and nothing else.
func NoRules() *Rules {
	policy := &edgev1.Policy{}
	renderer, _ := render.New(policy) // An empty policy is always valid.
	return &Rules{Policy: policy, Renderer: renderer}
}

// Ready is false for NoRules.
func (r *Rules) Ready() bool { return r.book != nil }

// Compile checks a policy once for all that the later steps take for granted.
func Compile(policy *edgev1.Policy) (*Rules, error) {
	if policy.GetFormat() < 1 || policy.GetFormat() > NewestFormat {
		return nil, errors.New("format " + strconv.Itoa(int(policy.GetFormat())) + " needs a newer filter")
	}
	if err := checkShape(policy); err != nil {
		return nil, err
	}
	book, bookErr := pricing.NewBook(policy)
	renderer, renderErr := render.New(policy)
	if err := errors.Join(bookErr, renderErr); err != nil {
		return nil, err
	}
	countsByValue := slices.ContainsFunc(policy.Limits, func(limit *edgev1.Limit) bool { return limit.By != "" })
	return &Rules{Policy: policy, book: book, Renderer: renderer, countsByValue: countsByValue, keyShapes: keyShapes(policy), reservable: reservableLimits(policy)}, nil
}

func reservableLimits(policy *edgev1.Policy) []bool {
	reservable := make([]bool, len(policy.Limits))
	for _, route := range append(slices.Clip(policy.Routes), policy.DefaultRoute) {
		for _, charge := range route.Charges {
			limit := policy.Limits[charge.Limit]
			settledLater := limit.OnSuccess || charge.Final != nil || charge.ClientLeft != nil || charge.UpstreamFailed != nil
			if isRefundable(limit) && settledLater && (charge.Cost != nil || charge.Upload) {
				reservable[charge.Limit] = true
			}
		}
	}
	return reservable
}

func checkShape(policy *edgev1.Policy) error {
	if policy.Identity == nil {
		return errors.New("it has no identity")
	}
	for _, limit := range policy.Limits {
		spanned := isRate(limit) || limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_SPAN
		lacksOffsets := limit.Zone != nil && len(limit.Zone.Offsets) != len(limit.Zone.Changes)+1
		if limit.Base == nil || spanned && limit.SpanUs <= 0 || lacksOffsets {
			return errors.New("limit " + limit.Name + " is incomplete")
		}
	}
	if slices.ContainsFunc(policy.Plans, func(plan *edgev1.Plan) bool { return len(plan.Terms) != len(policy.Limits) }) {
		return errors.New("a plan does not cover every limit")
	}
	return nil
}

func isRate(limit *edgev1.Limit) bool {
	return limit.Kind == edgev1.Kind_KIND_BUCKET || limit.Kind == edgev1.Kind_KIND_WINDOW
}

func isRefundable(limit *edgev1.Limit) bool {
	return limit.Kind == edgev1.Kind_KIND_QUOTA || isRate(limit)
}

// periodCache keeps each limit's latest period, since calendar arithmetic is slow in Wasm.
type periodCache [8]struct {
	limit               *edgev1.Limit
	anchorUS, renewedUS int64
	period.Period
}

func (c *periodCache) at(index int, limit *edgev1.Limit, anchorUS, renewedUS, nowUS int64) period.Period {
	last := &c[index%len(c)]
	// A renewal that is yet to come will cut the period short.
	if last.limit != limit || last.anchorUS != anchorUS || last.renewedUS != renewedUS ||
		nowUS < last.StartUS || nowUS >= last.EndUS || last.StartUS < renewedUS {
		last.limit, last.anchorUS, last.renewedUS = limit, anchorUS, renewedUS
		last.Period = period.At(limit, anchorUS, renewedUS, nowUS)
	}
	return last.Period
}
