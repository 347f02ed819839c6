package policy

import (
	"strings"

	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/hostname"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// hosts reads which hosts of a shared gateway the policy guards.
func (l *loader) hosts(n *node) {
	if n == nil {
		return
	}
	l.needFormat2()
	found := l.fields(n, `"hosts"`, hostsKeys)
	names, hosts := found["only"], &edgev1.Hosts{Except: found["only"] == nil}
	if hosts.Except {
		names = found["except"]
	}
	if n.kind == mapping && (len(found) != 1 || len(list(names)) == 0) {
		l.fault(n, `"hosts" needs either "only" or "except", with at least one host`)
		return
	}
	for _, item := range list(names) {
		if text, ok := l.text(item); ok {
			domain, isWildcard := strings.CutPrefix(text, "*.")
			if text = l.host(item, domain); isWildcard {
				text = "*." + text
			}
			hosts.Names = append(hosts.Names, text)
		}
	}
	l.policy.Hosts = hosts
}

func (l *loader) host(at *node, text string) string {
	host, ok := hostname.Normalise(text)
	if !ok || !strings.EqualFold(host, strings.TrimSuffix(text, ".")) {
		l.fault(at, "%q is not a host such as api.example.com: write it in ASCII, without a scheme or a port", text)
	}
	return host
}

// routeHost takes the host, if any, off the front of a route's key, such as "GET api.example.com".
func (l *loader) routeHost(key *node, front string) (methods, host string) {
	start := strings.LastIndexAny(front, " \t") + 1
	if start == len(front) {
		return front, ""
	}
	l.needFormat2()
	if strings.HasPrefix(front[start:], "*") {
		l.fault(key, `a route is for one host, and only "hosts" takes a wildcard; to price by host, read request.host`)
		return front[:start], front[start:]
	}
	host = l.host(key, front[start:])
	if host != "" && !admission.Guards(l.policy.Hosts, host) {
		l.fault(key, `"hosts" leaves %s alone, so this route would never apply`, host)
	}
	return front[:start], host
}

// looksLikeHost tells "api.example.com/v1" from a method with no space after it, or from a path that lacks its first slash.
func looksLikeHost(word string) bool {
	return strings.ContainsAny(word, ".[") || strings.EqualFold(word, "localhost")
}
