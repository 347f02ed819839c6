package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/celexpr"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// one is the cost where the policy gives none.
var one = &node{kind: scalar, text: "1", plain: true}

type charge struct {
	*edgev1.Charge
	// waived is a cost of plain 0, which takes the limit off the route.
	waived        bool
	hiddenHeaders []string
}

// charge reads a mapping, or an expression that stands for {cost: expression}.
func (l *loader) charge(index int, n *node, params []string) charge {
	limit := l.policy.Limits[index]
	found := fields{"cost": n}
	if n.kind == mapping {
		what := fmt.Sprintf("the charge to %q", limit.Name)
		found = l.fields(n, what, chargeKeys)
		if found["cost"] == nil && mayBe(limit, edgev1.Kind_KIND_GAUGE) {
			found["cost"] = one
		}
		l.need(n, found, what, "cost")
	}
	c := charge{Charge: &edgev1.Charge{Limit: uint32(index)}}
	if !mayBe(limit, edgev1.Kind_KIND_GAUGE) {
		l.forbid(found, "is for gauges only", "hold")
	}
	c.HoldIds, c.By = l.holdIDs(found["hold"], params), l.value(index, params)

	cost, reads := l.expression(found["cost"], celexpr.Final, params)
	if cost == nil {
		return c
	}
	if !reads.ReadsResponse {
		l.forbid(found, "is for a cost that is read from the response", "reserve", "fallback", "keep_headers")
	}
	switch {
	case reads.ReadsResponse:
		c.Final = cost
		l.settleLater(limit, found["cost"], "a cost from the response")
		l.settlement(&c, found, reads.ResponseHeaders, params)
	case reads.ReadsUpload && mayBe(limit, edgev1.Kind_KIND_QUOTA) && !isPerIP(limit):
		c.Final, c.Upload = cost, true
		l.forbid(found, "cannot go with a cost by request.bytes, which is charged as the bytes pass", outcomeKeys...)
	default:
		c.Cost, _ = l.expression(found["cost"], celexpr.Cost, params)
	}
	c.ClientLeft, c.UpstreamFailed = l.outcomePrice(limit, found["client_left"], params), l.outcomePrice(limit, found["upstream_failed"], params)
	c.waived = cost.Source == "0" && c.ClientLeft == nil && c.UpstreamFailed == nil
	return c
}

// settleLater checks that a limit can charge a call after it has been admitted.
func (l *loader) settleLater(limit *edgev1.Limit, at *node, what string) {
	switch {
	case !mayBe(limit, edgev1.Kind_KIND_QUOTA, edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_WINDOW) || isPerIP(limit):
		l.fault(at, "only a quota, bucket or window that is not per IP can have %s; %q must be priced from the request", what, limit.Name)
	case limit.Local:
		l.fault(at, `a limit with "scope: proxy" cannot have %s, since it keeps no reservations`, what)
	case limit.Kind != edgev1.Kind_KIND_QUOTA:
		limit.CarriesDebt = true
		l.needFormat2()
	}
}

// settlement reads what goes with a cost from the response.
func (l *loader) settlement(c *charge, found fields, headers, params []string) {
	if found["reserve"] == nil && found["fallback"] == nil {
		found["fallback"] = one // An unreadable response must not make a call free.
	}
	c.Cost, _ = l.expression(found["reserve"], celexpr.Cost, params)
	var reads celexpr.Info
	if c.Fallback, reads = l.expression(found["fallback"], celexpr.Final, params); reads.ReadsResponse || reads.ReadsUpload {
		l.needFormat2()
	}
	if !l.flag(found["keep_headers"]) {
		c.hiddenHeaders = slices.DeleteFunc(slices.Clone(headers), func(name string) bool {
			return slices.Contains(framingHeaders, name) || strings.HasPrefix(name, "grpc-")
		})
	}
}

// outcomePrice reads an expression, or the word `cost` for what a completed call would cost.
func (l *loader) outcomePrice(limit *edgev1.Limit, n *node, params []string) *edgev1.OutcomePrice {
	if n == nil {
		return nil
	}
	l.settleLater(limit, n, "a price for each outcome")
	l.needFormat2()
	price := &edgev1.OutcomePrice{}
	if strings.TrimSpace(n.text) != "cost" {
		price.Cost, _ = l.expression(n, celexpr.Final, params)
	}
	return price
}

func (l *loader) releases(n *node, params []string) []*edgev1.Release {
	var releases []*edgev1.Release
	for _, entry := range l.entries(n, `"release"`) {
		limit, ok := l.limitIndex(entry.key)
		if !ok {
			continue
		}
		if !mayBe(l.policy.Limits[limit], edgev1.Kind_KIND_GAUGE) {
			l.fault(entry.key, "only a gauge has holds to release, and %q is not one", entry.key.text)
		}
		releases = append(releases, &edgev1.Release{Limit: uint32(limit), HoldIds: l.holdIDs(entry.value, params)})
	}
	return releases
}

func (l *loader) holdIDs(n *node, params []string) *edgev1.Program {
	program, reads := l.expression(n, celexpr.IDs, params)
	// A policy of the first release may read a header here, but cannot have had a key in its path.
	reads.RequestEntries = slices.DeleteFunc(slices.Clone(reads.RequestEntries), func(input *edgev1.Input) bool { return input.Place != edgev1.Place_PLACE_PATH })
	l.checkKeepsNoKey(n, reads)
	return program
}

type expressionKey struct {
	source string
	use    celexpr.Use
	params string
}

type compiledExpression struct {
	program *edgev1.Program
	reads   celexpr.Info
	err     error
}

// expression gives nil for none, and after a fault.
func (l *loader) expression(n *node, use celexpr.Use, params []string) (*edgev1.Program, celexpr.Info) {
	source, ok := l.expressionSource(n)
	if !ok {
		return nil, celexpr.Info{}
	}
	key := expressionKey{source, use, strings.Join(params, "/")}
	compiled, ok := l.expressions[key]
	if !ok {
		compiled.program, compiled.reads, compiled.err = l.names.Compile(source, use, params)
		l.expressions[key] = compiled
	}
	if compiled.err != nil {
		l.expressionFault(n, n, compiled.err)
	}
	if compiled.reads.NeedsFormat2 {
		l.needFormat2()
	}
	return compiled.program, compiled.reads
}

func (l *loader) expressionSource(n *node) (source string, ok bool) {
	if source, ok = l.text(n); ok && numeric.MatchString(source) {
		// A plain number may be spelt in all the ways that a maximum may.
		figure, valid := parsed(l, n, parseNumber)
		return figure.String(), valid
	}
	return source, ok
}

// expressionFault reports a fault within an expression or, if it has no place there, at another node.
func (l *loader) expressionFault(expression, otherwise *node, err error) {
	if placed, ok := errors.AsType[*celexpr.Error](err); ok {
		l.faultWithin(expression, placed.Offset, placed.Message)
	} else {
		l.fault(otherwise, "%v", err)
	}
}
