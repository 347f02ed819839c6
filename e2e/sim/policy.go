package sim

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// limit is a limit of the trials' policy, as the audit understands it.
type limit struct {
	name string
	kind edgev1.Kind
	// span is a bucket's or a window's. A quota's is chosen by the seed.
	span time.Duration
	// Every plan but the vast one has a maximum of up to most.
	most      int
	onSuccess bool
	// afterwards is true when the price is a reservation, and the response gives the cost.
	afterwards    bool
	perKey, perIP bool
	local, global bool
	// funded is true for a quota that has lots, ceilings, tiers and recorded usage. Its terms are offers.
	funded bool
	// by is the query parameter that gives a request's value.
	by string
}

// tallied is false for a limit that only protects, though the control plane counts it.
func (l *limit) tallied() bool { return !l.global && l.by == "" }

var (
	units   = &limit{name: "units", kind: edgev1.Kind_KIND_QUOTA, most: 40}
	credits = &limit{name: "credits", kind: edgev1.Kind_KIND_QUOTA, most: 40, onSuccess: true}
	tokens  = &limit{name: "tokens", kind: edgev1.Kind_KIND_QUOTA, most: 60, afterwards: true}
	pings   = &limit{name: "pings", kind: edgev1.Kind_KIND_QUOTA}
	seats   = &limit{name: "seats", kind: edgev1.Kind_KIND_GAUGE, most: 6, onSuccess: true}
	burst   = &limit{name: "burst", kind: edgev1.Kind_KIND_BUCKET, most: 12, span: 2 * time.Second}
	paced   = &limit{name: "paced", kind: edgev1.Kind_KIND_BUCKET, most: 10, span: 4 * time.Second, afterwards: true, onSuccess: true}
	recent  = &limit{name: "recent", kind: edgev1.Kind_KIND_WINDOW, most: 12, span: 2 * time.Second, perKey: true}
	streams = &limit{name: "streams", kind: edgev1.Kind_KIND_IN_FLIGHT, most: 8}
	nearby  = &limit{name: "nearby", kind: edgev1.Kind_KIND_WINDOW, most: 6, span: time.Second, local: true}
	sockets = &limit{name: "sockets", kind: edgev1.Kind_KIND_IN_FLIGHT, most: 4, local: true}
	knocks  = &limit{name: "knocks", kind: edgev1.Kind_KIND_BUCKET, span: time.Second, local: true, perIP: true}

	budget   = &limit{name: "budget", kind: edgev1.Kind_KIND_QUOTA, most: 40, global: true, onSuccess: true}
	everyone = &limit{name: "everyone", kind: edgev1.Kind_KIND_BUCKET, most: 12, span: 2 * time.Second, global: true}
	perUser  = &limit{name: "per_user", kind: edgev1.Kind_KIND_QUOTA, most: 12, by: "user"}
	perModel = &limit{name: "per_model", kind: edgev1.Kind_KIND_WINDOW, most: 6, span: 2 * time.Second, by: "model"}

	coins   = &limit{name: "coins", kind: edgev1.Kind_KIND_QUOTA, most: 10, funded: true}
	minutes = &limit{name: "minutes", kind: edgev1.Kind_KIND_QUOTA, most: 12, funded: true, afterwards: true}

	limits = []*limit{
		units, credits, tokens, pings, seats, burst, paced, recent, streams, nearby, sockets, knocks, budget, everyone, perUser, perModel,
		coins, minutes,
	}
	// historyLimits are the quotas that an account's history has.
	historyLimits = []*limit{units, credits, tokens, pings, coins, minutes}
	// billedLimits can have a soft cap, and always count per account.
	billedLimits = []*limit{units, tokens}
)

const (
	knocksMax = 4 * amount.One
	vastMax   = 1_000_000 * amount.One
	// maxValues is more than any customer but the abuser has.
	maxValues = 12
	// fallbackCost is charged to tokens when the response does not say.
	fallbackCost = 3 * amount.One
	// leavingCost is charged to credits on the route `abandoned`, if the client leaves before the end.
	leavingCost = amount.One / 2
)

func limitOf(id uint64) *limit {
	for _, l := range limits {
		if terms.ID(l.name) == id {
			return l
		}
	}
	return nil
}

func limitName(id uint64) string {
	if l := limitOf(id); l != nil {
		return l.name
	}
	return strconv.FormatUint(id>>48, 16)
}

// The plans. Solo counts credits and seats for each key, and metered and bulk have soft caps.
const solo, team, metered, bulk, vast = "solo", "team", "metered", "bulk", "vast"

var plans = []string{solo, team, metered, bulk, vast}

type prices map[*limit]amount.Amount

// The routes that are more than a price.
const takeSeat, leaveSeat, ping, dear = "POST /seats/:id", "DELETE /seats/:id", "GET /ping", "GET /dear"

const abandoned = "GET /abandoned"

// The routes of values and of the whole API that are named elsewhere. Strangers may call the last.
const byUser, byBoth, optional = "GET /user", "GET /model", "GET /optional"

// fundedRoutes are called only in a trial that has picked their quota.
var fundedRoutes = map[*limit][]string{coins: {"GET /coin", "GET /coins"}, minutes: {"GET /talk"}}

type pricedRoute struct {
	name   string
	prices prices
}

var routes = []pricedRoute{
	{"GET /one", prices{units: amount.One}},
	{"GET /part", prices{units: amount.One * 3 / 10}},
	{dear, nil},
	{"GET /paid", prices{credits: 2 * amount.One}},
	{"GET /both", prices{credits: amount.One, units: amount.One}},
	{"GET /chat", prices{tokens: 2 * amount.One, streams: amount.One}},
	{"GET /paced", prices{paced: 2 * amount.One, tokens: 2 * amount.One}},
	{abandoned, prices{credits: 2 * amount.One}},
	{"GET /burst", prices{burst: amount.One, units: amount.One}},
	{"GET /recent", prices{recent: amount.One, burst: amount.One, credits: amount.One}},
	{"GET /stream", prices{streams: amount.One}},
	{"GET /near", prices{knocks: amount.One, nearby: amount.One, units: amount.One}},
	{"GET /socket", prices{sockets: amount.One, units: amount.One}},
	{byUser, prices{perUser: amount.One}},
	{byBoth, prices{perUser: amount.One, perModel: amount.One, units: amount.One}},
	{optional, prices{budget: amount.One}},
	{"GET /busy", prices{everyone: amount.One, credits: amount.One}},
	{"GET /all", prices{everyone: amount.One, budget: amount.One, perUser: amount.One, perModel: amount.One, recent: amount.One, units: amount.One}},
	{takeSeat, prices{seats: amount.One}},
	{leaveSeat, nil},
	{ping, prices{pings: amount.One}},
	{"GET /coin", prices{coins: amount.One}},
	{"GET /coins", prices{coins: 3 * amount.One, units: amount.One}},
	{"GET /talk", prices{minutes: 2 * amount.One}},
}

// edition is one version of the policy file.
type edition struct {
	from   time.Duration
	number int
	deny   bool
	// periods has no entry for a quota that never resets.
	periods   map[*limit]time.Duration
	maximums  map[planLimit]amount.Amount
	dearPrice amount.Amount
	// overagePrices are for one unit. They have no entry for a hard cap, or a quota that never resets.
	overagePrices map[planLimit]amount.Amount
	offers        map[planLimit]offer
}

type planLimit struct {
	plan  string
	limit *limit
}

// setIn names where a limit's maximum is set for a plan's accounts. No plan sets that of a global limit.
func setIn(plan string, l *limit) planLimit {
	if l.global {
		plan = ""
	}
	return planLimit{plan, l}
}

func (e *edition) since() time.Duration { return e.from }

func (e *edition) next(now time.Duration) *edition {
	next := *e
	next.from, next.number, next.maximums = now, e.number+1, maps.Clone(e.maximums)
	next.offers = maps.Clone(e.offers)
	return &next
}

// priceOverage gives the soft caps new prices. No two plans have the same.
func (e *edition) priceOverage(w *world) {
	e.overagePrices = map[planLimit]amount.Amount{}
	for _, l := range billedLimits {
		if e.periods[l] > 0 {
			e.overagePrices[planLimit{metered, l}] = whole(between(w, 5, 9))
			e.overagePrices[planLimit{bulk, l}] = whole(between(w, 1, 4))
		}
	}
}

func (e *edition) prices(route string) prices {
	if route == dear {
		return prices{units: e.dearPrice}
	}
	for _, r := range routes {
		if r.name == route {
			return r.prices
		}
	}
	return nil
}

func countsPerKey(plan string, l *limit) bool {
	return l.perKey || plan == solo && (l == credits || l == seats)
}

func isSoft(plan string, l *limit) bool {
	return (plan == metered || plan == bulk) && slices.Contains(billedLimits, l)
}

// editionHeader starts the name of a header that tells the upstream which edition priced a request.
const editionHeader = "x-edition-"

func (e *edition) yaml() string {
	var text strings.Builder
	outage := map[bool]string{true: "deny", false: "allow"}[e.deny]
	fmt.Fprintf(&text, `version: 1
on_outage: %s
statement_grace: 1s
identity: {api_key: {bearer: true}, trusted_header: %s, default_plan: %s}
upstream: {account_header: %s%d}
responses:
  headers: {show: each, limits: [units, credits, tokens, budget, per_user, coins, minutes], fields: {"X-Start-{limit}": "{start|unix_ms}"}}
  error: {body: {violated: "{violated}", message: "{message}"}}
limits:
`, outage, subjectHeader, vast, editionHeader, e.number)
	for _, l := range limits {
		fmt.Fprintf(&text, "  %s: {%s}\n", l.name, e.limitYAML(l))
	}
	text.WriteString("plans:\n")
	for _, plan := range plans {
		fmt.Fprintf(&text, "  %s:\n", plan)
		for _, l := range limits {
			if l.most > 0 && !l.global {
				fmt.Fprintf(&text, "    %s: {%s}\n", l.name, e.termsYAML(plan, l))
			}
		}
	}
	fmt.Fprintf(&text, "routes:\n  all: {dimensions: {model: query.model}}\n  default: denied\n  %s: {release: {seats: body.ids}}\n", releaseMany)
	for _, r := range routes {
		fmt.Fprintf(&text, "  %s: {%s}\n", r.name, e.routeYAML(r.name))
	}
	return text.String()
}

func (e *edition) limitYAML(l *limit) (text string) {
	switch l.kind {
	case edgev1.Kind_KIND_GAUGE:
		return "gauge: true"
	case edgev1.Kind_KIND_IN_FLIGHT:
		text = "in_flight: true"
	case edgev1.Kind_KIND_BUCKET:
		text = fmt.Sprintf("bucket: %v", l.span)
	case edgev1.Kind_KIND_WINDOW:
		text = fmt.Sprintf("window: %v", l.span)
	case edgev1.Kind_KIND_QUOTA:
		if text = "quota: never"; e.periods[l] > 0 {
			text = fmt.Sprintf("quota: %v, from: anchor", e.periods[l])
		}
		if e.periods[l] > 0 && l.global {
			text = "quota: hour"
		}
	}
	if l.global {
		text += fmt.Sprintf(", per: global, max: %v", e.maximums[setIn("", l)])
	} else if l.by != "" {
		text += fmt.Sprintf(", by: query.%s, max_values: %d", l.by, maxValues)
	}
	switch {
	case l.perIP:
		text += fmt.Sprintf(", per: ip, max: %v", knocksMax)
	case l.local:
		text += ", scope: proxy"
	case l.onSuccess:
		text += ", charge_on: success"
	case l.most == 0:
		text += ", max: unlimited"
	}
	return text
}

func (e *edition) termsYAML(plan string, l *limit) string {
	if l.funded {
		return e.offers[planLimit{plan, l}].yaml()
	}
	text := fmt.Sprintf("max: %v", e.maximums[planLimit{plan, l}])
	if countsPerKey(plan, l) {
		text += ", per: key"
	}
	if isSoft(plan, l) {
		text += ", cap: soft"
	}
	if price, priced := e.overagePrices[planLimit{plan, l}]; priced {
		text += fmt.Sprintf(", overage: {price: %v, per: 1, currency: USD}", price)
	}
	return text
}

func (e *edition) routeYAML(route string) string {
	if route == leaveSeat {
		return "release: {seats: path.id}"
	}
	var charges []string
	for _, l := range limits {
		switch price, charged := e.prices(route)[l]; {
		case !charged:
		case l.afterwards:
			charges = append(charges, fmt.Sprintf(`%s: {reserve: %v, cost: 'response.headers["x-cost"]', fallback: %v}`, l.name, price, fallbackCost))
		case route == abandoned:
			charges = append(charges, fmt.Sprintf("%s: {cost: %v, client_left: %v}", l.name, price, leavingCost))
		case l == seats:
			charges = append(charges, "seats: {hold: path.id}")
		default:
			charges = append(charges, fmt.Sprintf("%s: %v", l.name, price))
		}
	}
	text := "charge: {" + strings.Join(charges, ", ") + "}"
	if route == optional {
		text += ", access: optional"
	}
	return text
}
