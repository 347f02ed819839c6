// Package render writes what callers see of a policy: limit headers, refusals
// and the usage endpoint. It walks templates that the policy loader compiled,
// and allocates nothing once a Reply's buffers have grown.
package render

import (
	"errors"
	"slices"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Renderer renders under one policy. It never changes, so it may be shared.
type Renderer struct {
	limits    []*edgev1.Limit
	responses *edgev1.Responses
	// These say what a 401 should ask for: a bearer token, and any other scheme.
	bearer     bool
	challenges []string
	// shown has an entry for each route, and a last one for the default rule.
	shown [][]int
}

// New checks a policy's responses. An empty policy gives the built-in replies.
func New(policy *edgev1.Policy) (*Renderer, error) {
	identity := policy.GetIdentity()
	r := &Renderer{
		limits:     policy.GetLimits(),
		responses:  policy.GetResponses(),
		bearer:     takesBearer(identity),
		challenges: otherChallenges(identity),
	}
	if r.responses == nil {
		r.responses = &edgev1.Responses{}
	}
	if err := r.check(r.responses.HeaderSets, r.responses.Refusals); err != nil {
		return nil, err
	}
	for _, route := range append(slices.Clip(policy.GetRoutes()), policy.GetDefaultRoute()) {
		if own := route.GetResponses(); own != nil {
			if err := r.check(own.HeaderSets, own.Refusals); err != nil {
				return nil, err
			}
		}
		r.shown = append(r.shown, uncharged(r.alwaysShown(route), route))
	}
	return r, nil
}

func (r *Renderer) headerSets(route *edgev1.Route) []*edgev1.HeaderSet {
	if own := route.GetResponses(); own.GetOwnHeaders() {
		return own.HeaderSets
	}
	return r.responses.HeaderSets
}

// Shown lists the limits that a route's headers speak of although it does not
// charge them. The caller must not change the list.
func (r *Renderer) Shown(routeIndex int) []int {
	if routeIndex < 0 || routeIndex >= len(r.shown) {
		return nil
	}
	return r.shown[routeIndex]
}

func (r *Renderer) alwaysShown(route *edgev1.Route) []int {
	var shown []int
	for _, set := range r.headerSets(route) {
		for _, limit := range set.Limits {
			if set.Always && !r.limits[limit].Shadow {
				shown = append(shown, int(limit))
			}
		}
		for _, header := range set.Headers {
			for _, part := range header.Value.GetParts() {
				if part.Limit > 0 {
					shown = append(shown, int(part.Limit-1))
				}
			}
		}
	}
	slices.Sort(shown)
	return slices.Compact(shown)
}

func uncharged(limits []int, route *edgev1.Route) []int {
	if access := route.GetAccess(); access == edgev1.Access_ACCESS_PUBLIC || access == edgev1.Access_ACCESS_DENIED {
		return nil
	}
	var rest []int
	for _, limit := range limits {
		charges := func(charge *edgev1.Charge) bool { return int(charge.GetLimit()) == limit }
		if !slices.ContainsFunc(route.GetCharges(), charges) {
			rest = append(rest, limit)
		}
	}
	return rest
}

// check refuses whatever would make rendering panic or break the HTTP framing.
func (r *Renderer) check(sets []*edgev1.HeaderSet, rules []*edgev1.RefusalRule) error {
	if slices.ContainsFunc(r.limits, func(limit *edgev1.Limit) bool { return limit == nil }) {
		return errors.New("responses: a limit is missing")
	}
	templates := []*edgev1.Template{r.responses.Usage}
	var headers []*edgev1.HeaderTemplate
	for _, set := range sets {
		if set == nil || slices.ContainsFunc(set.Limits, func(limit uint32) bool { return uint64(limit) >= uint64(len(r.limits)) }) {
			return errors.New("responses: a header speaks of a limit that does not exist")
		}
		headers = append(headers, set.Headers...)
	}
	for _, rule := range rules {
		if rule == nil || rule.Status != 0 && (rule.Status < 200 || rule.Status > 599) {
			return errors.New("responses: a refusal's status is not from 200 to 599")
		}
		templates, headers = append(templates, rule.Message, rule.Body), append(headers, rule.Headers...)
	}
	for _, header := range headers {
		if name := header.GetName(); name == "" || strings.Trim(name, headerNameBytes) != "" {
			return errors.New("responses: a header's name is not a lower-case HTTP token")
		}
		templates = append(templates, header.Value)
	}
	for _, template := range templates {
		for _, part := range template.GetParts() {
			if part == nil || uint64(part.Limit) > uint64(len(r.limits)) {
				return errors.New("responses: a template speaks of a limit that does not exist")
			}
		}
	}
	return nil
}

const headerNameBytes = "abcdefghijklmnopqrstuvwxyz0123456789-_.!#$%&'*+^`|~"
