package admission

import (
	"cmp"
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
)

// hiddenKey stands in a path where a key was.
const hiddenKey = "-"

// TargetWithoutKeys gives a routed request's :path as logs and the upstream may see it, and reports
// whether that differs. A key in the path is always hidden, and one in the query under `strip_key`.
func (r *Request) TargetWithoutKeys() (target string, differs bool) {
	policy := r.Rules.Policy
	stripsQuery := policy.StripKey && policy.Identity.KeyQuery != ""
	if policy.Identity.KeyParam == "" && !stripsQuery {
		return "", false
	}
	path, query, hasQuery := strings.Cut(r.Head.target, "?")
	if policy.Identity.KeyParam != "" {
		path = r.pathWithoutKey(path)
	}
	if stripsQuery && hasQuery {
		pairs := slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
			name, _, _ := strings.Cut(pair, "=")
			return spelling.Unescape(strings.ReplaceAll(name, "+", " ")) == policy.Identity.KeyQuery
		})
		query, hasQuery = strings.Join(pairs, "&"), len(pairs) > 0
	}
	if target = path; hasQuery {
		target += "?" + query
	}
	return target, target != r.Head.target
}

// pathWithoutKey goes by the route. In a path that has none, as after a typing error, it goes by the prefix of new keys.
func (r *Request) pathWithoutKey(path string) string {
	key, _ := r.Call.PathKey()
	prefix := cmp.Or(r.Rules.Policy.Identity.KeyPrefix, "ak_")
	unrouted := r.Call.Route() == r.Rules.Policy.DefaultRoute
	if key == "" && !unrouted {
		return path
	}
	segments, found := strings.Split(path, "/"), false
	for i, segment := range segments {
		plain := spelling.Unescape(segment)
		if rest, isKey := strings.CutPrefix(plain, key); key != "" && isKey && (rest == "" || rest[0] == ':') {
			segments[i], found = hiddenKey+segment[len(segment)-min(len(rest), len(segment)):], true
		} else if unrouted && strings.HasPrefix(plain, prefix) {
			segments[i] = hiddenKey
		}
	}
	if key != "" && !found {
		return "/" + hiddenKey // It is spelt so oddly that no segment is the key.
	}
	return strings.Join(segments, "/")
}
