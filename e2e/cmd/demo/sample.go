package main

import (
	_ "embed"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/pricing"
	"github.com/allotproxy/allot/shared/terms"
)

const maxDerivedCalls = 4

//go:embed samples.yaml
var shippedSamples []byte

// sample is a demo account, and calls that work for it.
type sample struct {
	Plan string
	// Key holds flags for `allot key create`.
	Key   []string
	Calls []call
}

// call is a POST if it has a body and a GET if not, unless method says otherwise.
type call struct {
	About, Target, Body string
	// Protocol is "grpc" or "grpc-web" for a call whose Body is one message.
	Protocol string

	method string
	public bool
}

// sampleFor gives the written sample for a shipped example, and derives one for any other policy.
func sampleFor(file string, policy *edgev1.Policy) (sample, error) {
	var shipped map[string]sample
	if err := yaml.Unmarshal(shippedSamples, &shipped); err != nil {
		return sample{}, err
	}
	name := filepath.Base(file)
	if written, has := shipped[name]; has && sameFile(file, filepath.Join("examples", name)) && terms.Plan(policy, written.Plan) != nil {
		return written, nil
	}
	return derive(policy)
}

func sameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// derive takes the first plan that affords the most calls. The default rule is a last resort.
func derive(policy *edgev1.Policy) (best sample, err error) {
	book, err := pricing.NewBook(policy)
	if err != nil {
		return sample{}, err
	}
	for _, routes := range [][]*edgev1.Route{policy.Routes, {policy.DefaultRoute}} {
		for _, plan := range policy.Plans {
			if calls := affordable(book, policy, plan, routes); best.Plan == "" || len(calls) > len(best.Calls) {
				best = sample{Plan: plan.Name, Calls: calls}
			}
		}
		if len(best.Calls) > 0 {
			break
		}
	}
	return best, nil
}

// affordable gives calls that the plan admits even when they are made at once.
func affordable(book *pricing.Book, policy *edgev1.Policy, plan *edgev1.Plan, routes []*edgev1.Route) (calls []call) {
	spent := make([]amount.Amount, len(policy.Limits))
	for _, candidate := range candidates(routes) {
		var priced pricing.Call
		fault := book.Open(&priced, candidate.method, candidate.Target, nil)
		if fault == nil && priced.NeedsBody() {
			fault = priced.ReadBody([]byte(candidate.Body))
		}
		if fault != nil || priced.Route().Access == edgev1.Access_ACCESS_DENIED {
			continue
		}
		costs, fault := priced.Quote(nil)
		fits, after := fault == nil, slices.Clone(spent)
		for i, cost := range costs {
			limit := priced.Route().Charges[i].Limit
			caps, _ := terms.Caps(policy.Limits[limit], plan.Terms[limit], terms.Caller{HasKey: true})
			after[limit] = after[limit].Plus(cost)
			fits = fits && caps[0].Max != 0 && (caps[0].Max == terms.Unlimited || caps[0].Soft || after[limit] <= caps[0].Capacity)
		}
		if fits && len(calls) < maxDerivedCalls {
			calls, spent = append(calls, candidate), after
		}
	}
	return calls
}

// candidates has the plainest call to each route: charged GETs, other charged calls, then the rest.
func candidates(routes []*edgev1.Route) []call {
	var ranked [3][]call
	for _, route := range routes {
		candidate := call{About: route.Name, Target: examplePath(route.Path), method: http.MethodGet, public: route.Access == edgev1.Access_ACCESS_PUBLIC}
		rank := 0
		if len(route.Methods) > 0 && !slices.Contains(route.Methods, http.MethodGet) {
			candidate.method, candidate.Body, rank = route.Methods[0], "{}", 1
		}
		if len(route.Charges) == 0 || candidate.public {
			rank = 2
		}
		if slices.Contains([]string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch}, candidate.method) {
			ranked[rank] = append(ranked[rank], candidate)
		}
	}
	return slices.Concat(ranked[:]...)
}

func examplePath(pattern string) string {
	segments := strings.Split(pattern, "/")
	for i, segment := range segments {
		if strings.IndexAny(segment, ":{*") == 0 {
			segments[i] = "1"
		} else if literal, err := url.PathUnescape(segment); err == nil {
			segments[i] = url.PathEscape(literal)
		}
	}
	return strings.Join(segments, "/")
}
