package sim

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// visit is a request, and who made it.
type visit struct {
	*request
	account     *account
	key         *key // Nil for a caller whom the trusted header names.
	secret      *secret
	route       string
	model, user string
	// seat is the visit whose hold this one releases, and unseatedAt when this one's hold could first have ended.
	seat       *visit
	unseatedAt time.Duration

	// Filled in for the audit.
	facts
}

// models are the values of the policy's one dimension, which a request may leave out.
var models = []string{"", "small", "large"}

// users are the values of perUser, which a request may leave out too.
var users = []string{"", "ann", "bob"}

// value is empty for a limit that does not count by value.
func (v *visit) value(l *limit) string {
	switch l {
	case perUser:
		return v.user
	case perModel:
		return v.model
	}
	return ""
}

// ordinaryRoutes is how many of the routes any trial's clients may call.
var ordinaryRoutes = slices.IndexFunc(routes, func(r pricedRoute) bool { return r.name == leaveSeat })

func (t *trial) scheduleTraffic() {
	t.keyless = pick(t.world, 0, 0, 0.3)
	// A few routes called hard reach their caps, where all of them called evenly would not.
	t.routes = slices.Clone(fundedRoutes[t.funded])
	if t.billed && t.funded == nil {
		t.routes = []string{dear}
	}
	for count := between(t.world, 1, 3); len(t.routes) < count; {
		t.routes = append(t.routes, routes[t.random.IntN(ordinaryRoutes)].name)
	}
	if t.onlyRoute != "" {
		t.routes = []string{t.onlyRoute}
	}
	for range between(t.world, 6, 12) {
		t.sometime(func() { t.rush(pick(t.world, t.accounts...), between(t.world, 1, 9)) })
	}
	for range 3 {
		t.sometime(func() { t.rush(t.steady, 2) })
	}
	if len(t.guests) > 0 {
		for range 3 {
			t.sometime(t.inviteGuests)
		}
	}
}

// rush sends requests so close together that workers and proxies compete for them.
func (t *trial) rush(a *account, count int) {
	spread := pick(t.world, 0, 2*time.Millisecond, 40*time.Millisecond, 600*time.Millisecond)
	only := pick(t.world, t.living()...)
	spreadOut := t.chance(0.6)
	for range count {
		t.after(between(t.world, 0, spread), func() {
			p := only
			if spreadOut || !p.alive() {
				p = pick(t.world, t.living()...)
			}
			k := pick(t.world, a.keys...)
			if t.chance(t.keyless) {
				k = nil
			}
			if route := pick(t.world, t.routes...); route == optional && t.chance(0.3) {
				t.visit(p, t.wholeAPI, nil, route, t.someScript())
			} else {
				t.visit(p, a, k, route, t.someScript())
			}
		})
	}
}

func (t *trial) inviteGuests() {
	p := pick(t.world, t.living()...)
	for _, guest := range t.guests {
		if t.chance(0.6) {
			t.visit(p, guest, nil, ping, script{})
		}
	}
}

func (t *trial) someScript() script {
	s := script{
		address: pick(t.world, "192.0.2.1", "192.0.2.2"),
		status:  pick(t.world, http.StatusOK, http.StatusOK, http.StatusOK, http.StatusBadGateway),
		cost:    pick(t.world, "", "0", "1", "2", "4", "11"),
		wait:    between(t.world, 0, pick(t.world, time.Millisecond, 30*time.Millisecond, 300*time.Millisecond)),
		tail:    between(t.world, 0, pick(t.world, 0, 100*time.Millisecond)),
	}
	if t.chance(0.01) {
		// It outlasts a period, and a rate limit's lease.
		s.wait = between(t.world, 2*time.Second, 13*time.Second)
	}
	if t.chance(0.1) {
		s.patience = between(t.world, 1, pick(t.world, 3*time.Millisecond, 200*time.Millisecond))
	}
	return s
}

// visit sends nothing if none of the proxy's VMs is running.
func (t *trial) visit(p *proxy, a *account, k *key, route string, s script) {
	thread := p.anyThread()
	if thread == nil {
		return
	}
	v := &visit{account: a, key: k, route: route, unseatedAt: forever}
	hold := t.requests + 1
	if route == takeSeat && t.chance(0.4) {
		if v.seat = a.takeSeated(); v.seat != nil {
			v.route, v.key, hold = leaveSeat, v.seat.key, v.seat.id
		}
	}
	switch s.target = strings.Replace(v.route, ":id", strconv.Itoa(hold), 1); {
	case v.key != nil:
		v.secret = t.someSecret(v.key)
		s.key = v.secret.text
		t.log("request %d is from %s/%x, with the secret of standing %d", t.requests+1, a.id, v.key.id>>48, v.secret.first)
	case a == t.wholeAPI:
		t.counts["calls from strangers"]++
	default:
		s.subject = a.id
		t.counts["calls without a key"]++
	}
	v.model, v.user = pick(t.world, models...), pick(t.world, users...)
	query := url.Values{}
	for _, l := range []*limit{perModel, perUser} {
		if v.value(l) != "" {
			query.Set(l.by, v.value(l))
		}
	}
	if len(query) > 0 {
		s.target += "?" + query.Encode()
	}
	v.request = thread.send(s)
	if t.visits = append(t.visits, v); v.route == takeSeat {
		a.seated = append(a.seated, v)
	}
}

func (v *visit) succeeded() bool { return v.answered && v.gotStatus < http.StatusBadRequest }

// takeSeated picks a hold to release.
func (a *account) takeSeated() *visit {
	i := slices.IndexFunc(a.seated, (*visit).succeeded)
	if i < 0 {
		return nil
	}
	seat := a.seated[i]
	a.seated = slices.Delete(a.seated, i, i+1)
	return seat
}
