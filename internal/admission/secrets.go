package admission

import (
	"cmp"
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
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

// newKeyDigits is how many follow the prefix of a key that Allot makes.
const newKeyDigits = 40

// pathWithoutKey goes by the request's route if that has a key. Otherwise it hides what looks
// like a new key, and what stands where a route for another method, or a longer one, has its key.
func (r *Request) pathWithoutKey(path string) string {
	key, _ := r.Call.PathKey()
	route, prefix := r.Call.Route(), cmp.Or(r.Rules.Policy.Identity.KeyPrefix, "ak_")
	unrouted := route == r.Rules.Policy.DefaultRoute
	segments, found := strings.Split(path, "/"), false
	if key == "" && (unrouted || strings.HasSuffix(route.Path, "**")) {
		for _, shape := range r.Rules.keyShapes {
			if shape.fits(segments, route.Access == edgev1.Access_ACCESS_DENIED) {
				key, _, _ = strings.Cut(spelling.Unescape(segments[shape.keyAt]), ":")
			}
		}
	}
	for i, segment := range segments {
		plain := spelling.Unescape(segment)
		if rest, isKey := strings.CutPrefix(plain, key); key != "" && isKey && (rest == "" || rest[0] == ':') {
			segments[i], found = hiddenKey+segment[len(segment)-min(len(rest), len(segment)):], true
		} else if strings.HasPrefix(plain, prefix) && (unrouted || len(plain) >= len(prefix)+newKeyDigits) {
			segments[i] = hiddenKey
		}
	}
	if key != "" && !found {
		return "/" + hiddenKey // It is spelt so oddly that no segment is the key.
	}
	return strings.Join(segments, "/")
}

// keyShape is the path of a route that has a key in it. A parameter's segment is empty.
type keyShape struct {
	segments []string
	keyAt    int
	// open is true if any more segments may follow.
	open bool
}

func keyShapes(policy *edgev1.Policy) (shapes []keyShape) {
	name := policy.Identity.KeyParam
	for _, route := range policy.Routes {
		path, open := strings.CutSuffix(route.Path, "/**")
		shape := keyShape{segments: strings.Split(path, "/"), open: open}
		for i, segment := range shape.segments {
			if name != "" && (segment == ":"+name || strings.HasPrefix(segment, "{"+name+"}")) {
				shape.keyAt = i
			}
			if strings.IndexAny(segment, "{:*") == 0 {
				shape.segments[i] = ""
			}
		}
		if shape.keyAt > 0 {
			shapes = append(shapes, shape)
		}
	}
	return shapes
}

// fits compares a path with the shape: all of it, or only as far as the key.
func (s *keyShape) fits(segments []string, asFarAsKey bool) bool {
	wanted := s.segments
	if asFarAsKey {
		wanted = wanted[:s.keyAt+1]
	}
	if len(segments) < len(wanted) || len(segments) > len(wanted) && !asFarAsKey && !s.open {
		return false
	}
	return slices.EqualFunc(wanted, segments[:len(wanted)], func(literal, sent string) bool { return literal == "" || strings.EqualFold(literal, sent) })
}
