package ledger

import (
	"regexp"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// maxKeyRoutes keeps a key small in a proxy's shared data.
const maxKeyRoutes = 64

func (p *Policy) allRoutes() []*edgev1.Route {
	return append(slices.Clip(p.Routes), p.GetDefaultRoute())
}

// RouteNames names a key's routes in order, even those that have left the policy.
func (p *Policy) RouteNames(ids []uint64) (names []string) {
	for _, id := range ids {
		names = append(names, p.Name(id))
	}
	slices.Sort(names)
	return names
}

// routeIDs finds routes in the policy or, since they may have left it, among those that a key has.
func (p *Policy) routeIDs(names []string, had []uint64) (ids []uint64, err error) {
	for _, name := range names {
		if i := slices.IndexFunc(had, func(id uint64) bool { return p.Name(id) == name }); i >= 0 {
			ids = append(ids, had[i])
			continue
		}
		id, err := p.routeNamed(name)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	slices.Sort(ids)
	if ids = slices.Compact(ids); len(ids) > maxKeyRoutes {
		return nil, refuse(Invalid, "the key would have %d routes, and the most is %d", len(ids), maxKeyRoutes)
	}
	return ids, nil
}

var routeParam = regexp.MustCompile(`/(:\w+|\{\w+\})`)

// plainRoute gives one form to the ways in which a policy may spell a route.
func plainRoute(name string) string {
	words := strings.FieldsFunc(routeParam.ReplaceAllString(name, "/{}"), func(r rune) bool { return strings.ContainsRune(" \t,|", r) })
	for i := range len(words) - 1 {
		words[i] = strings.ToUpper(words[i])
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

func (p *Policy) routeNamed(name string) (id uint64, err error) {
	var known []string
	for _, route := range p.allRoutes() {
		if plainRoute(route.GetName()) == plainRoute(name) {
			return route.GetId(), nil
		}
		known = append(known, route.GetName())
	}
	if suggestion := spell.Suggest(name, known); suggestion != "" {
		return 0, refuse(Invalid, "unknown route %.200q%s", name, suggestion)
	}
	return 0, refuse(Invalid, "unknown route %.200q; the policy has %s", name, someOf(known))
}

// exportedRoutes leaves out routes that have left the policy, which another database would refuse.
// A working key that has no others keeps them, since a key without routes may call them all.
func (p *Policy) exportedRoutes(key Key) []string {
	inForce := slices.DeleteFunc(slices.Clone(key.Routes), func(id uint64) bool {
		return !slices.ContainsFunc(p.allRoutes(), func(route *edgev1.Route) bool { return route.GetId() == id })
	})
	if len(inForce) == 0 && key.RevokedUS == 0 {
		return p.RouteNames(key.Routes)
	}
	return p.RouteNames(inForce)
}
