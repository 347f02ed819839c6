package pricing

import (
	"net/url"
	"path"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func shop() *edgev1.Policy {
	remove := newRoute("DELETE /v1/watches/{id}", costs(literal("1")))
	remove.Releases = []*edgev1.Release{{Limit: 1, HoldIds: program(read(edgev1.Op_OP_READ_IDS, "path.id"))}}
	return newPolicy(
		newRoute("GET /v1/items", costs(literal("5"))),
		newRoute("DELETE /v1/items", costs(literal("9"))),
		newRoute("GET /v1/cheap", costs(literal("0.1"))),
		newRoute("GET /v1/free/:id"),
		newRoute("POST /v1/matrix", costs(matrix())),
		newRoute("GET /v1/jobs/:id", costs(literal("2"))),
		newRoute("GET /v1/jobs/mine", costs(literal("0.5"))),
		newRoute("GET /v1/jobs/:id/results", costs(literal("7"))),
		newRoute("GET /v1/jobs/:id/logs", &edgev1.Charge{Limit: 1, Cost: program(literal("1"))}),
		newRoute("/v1/files/**", costs(literal("3"))),
		newRoute("HEAD /v1/files/*", costs(literal("3"))),
		newRoute("GET /v1/café", costs(literal("4"))),
		newRoute("GET /v1/getStatus", costs(literal("4"))),
		remove,
		withAccess(edgev1.Access_ACCESS_PUBLIC, newRoute("GET /health")),
		withAccess(edgev1.Access_ACCESS_PUBLIC, newRoute("GET /docs/**")),
		withAccess(edgev1.Access_ACCESS_DENIED, newRoute("/docs/private/**")),
	)
}

func routeOf(book *Book, request string, sent ...string) string {
	var c Call
	method, target, _ := strings.Cut(request, " ")
	if fault := book.Open(&c, method, target, headers(sent...)); fault != nil {
		if c.Route().Name != "default" || c.RouteIndex() != len(book.rules)-1 {
			return "a fault with the route " + c.Route().Name
		}
		return fault.text()
	}
	return c.Route().Name
}

func TestRoutes(t *testing.T) {
	const ambiguous = "400 ambiguous_route: backends disagree about this request's "
	cases := map[string][]string{
		"GET /v1/items": {
			"GET /v1/items", "GET /v1/items?a=b/../c", "GET /v1/items/", "GET /v1//items", "GET //v1/items", "GET /v1/items//",
			"GET /v1/%69tems", "GET /v1/%2569tems", "GET /v1/./items", "GET /v1/%2e/items", "GET /V1/ITEMS", "GET /v1/item%C5%BF",
			"GET /v1/%C4%B1tems", "GET /v1;a=b/items;c", "GET /v1/items%3Bc", "GET /v1/;/items", `GET /v1\items`, "GET /v1%5citems",
			"GET /v1%2Fitems", "GET /v1%252fitems", "GET /v1/items%20", "GET /v1/items%0a", "GET /v1/items%3Fa", "GET /v1/items.json",
			"GET http://host/v1/items?a", "GET HTTPS://host:1/v1/items", "GET //host/v1/items", `GET /\host/v1/items`,
			"HEAD /v1/items", "get /v1/items", "GET /V1//%49tems;a/", "POST /v1/items?_method=get",
		},
		"DELETE /v1/items": {"GET /v1/items?_method=DELETE", "GET /v1/items?a=1;%5Fmethod=delete", "GET /v1/items?.method=DELETE"},
		"GET /v1/cheap":    {"GET /v1/cheap/", "GET /v1//cheap", "GET /v1/Cheap", "GET /v1/%63heap", "GET /v1/cheap?method=PUT"},
		"POST /v1/matrix":  {"POST /v1//Matrix/", "POST /v1/matrix;a"},
		"GET /v1/jobs/:id": {
			"GET /v1/jobs/AbC", "GET /v1/jobs/a%2Fb", "GET /v1/jobs/a%20b", "GET /v1/jobs/a%40b.c", "GET /v1/jobs/100%25",
			"GET /v1/jobs/1,2;3,4", "GET /v1/jobs/a..b", "GET /v1/jobs/MINE", "GET /v1/jobs/%6dine", "GET /v1/jobs/mine;a",
			"GET /v1/jobs/https%3A%2F%2Fexample.org%2Fa%3Fb",
		},
		"GET /v1/jobs/mine":        {"GET /v1/jobs/mine", "GET /v1/jobs/mine/"},
		"GET /v1/jobs/:id/results": {"GET /v1/jobs/mine/results", "GET /v1/jobs/1%2Fresults", `GET /v1/jobs/1\results`},
		"/v1/files/**":             {"PUT /v1/files", "GET /v1/files/a/b/c.txt", "HEAD /v1/files/a/b", "GET /v1/files" + strings.Repeat("/a", 99)},
		"HEAD /v1/files/*":         {"HEAD /v1/files/a"},
		"GET /v1/café":             {"GET /v1/caf%C3%A9", "GET /v1/café", "GET /v1/CAF%C3%89"},
		"GET /v1/getStatus":        {"GET /v1/getStatus", "GET /v1/getstatus"},
		"DELETE /v1/watches/{id}":  {"DELETE /v1/watches/a%2Fb", "DELETE /v1/watches/1?_method=DELETE"},
		"GET /health":              {"GET /health", "GET /health/", "HEAD /health?a"},
		"GET /docs/**":             {"GET /docs", "GET /docs//a%2Fb.html"},
		"/docs/private/**":         {"GET /docs/PRIVATE/a", "GET /docs//private", "GET /docs/private%2fa", "GET /docs/private;a/b"},
		"default": {
			"GET /", "PUT /v1/items", "GET /v1/items/1", "OPTIONS *", "CONNECT ", "GET http://host", "GET /health.json",
			"GET /v1/free/1%2Funlisted", "GET /v1/cheap.batch", "POST /health?_method=GET", "GET /health?_method=POST",
		},

		ambiguous + "letter case":     {"GET /HEALTH", "GET /Docs/a"},
		ambiguous + "semicolon":       {"GET /health;a"},
		ambiguous + "encoded slash":   {"GET /v1/jobs/1%2Flogs", "POST /v1%2fmatrix"},
		ambiguous + "format suffix":   {"POST /v1/matrix.json"},
		ambiguous + "method override": {"GET /v1/watches/1?_method=DELETE", "DELETE /v1/watches/1?_method=GET", "POST /v1/matrix?_method=PUT"},
		`400 invalid_path: the path has a ".."`: {
			"GET /docs/../v1/items", "GET /v1/items/../../health", "GET /docs/%2e%2E/a", "GET /docs/.%252e/a", "GET /docs/..;/a",
			"GET /docs/..%2fa", `GET /docs/..\a`, "GET /docs/..%20/a", "GET /docs/..", "GET /docs/a;%2f../b",
		},
		"400 invalid_path: the path has an encoded NUL":       {"GET /v1/items%00", "GET /v1/items%2500.png"},
		"400 invalid_path: the path has a control character":  {"GET /v1/it\tems", "GET /v1/items\x00"},
		"400 invalid_path: the path has a % that":             {"GET /v1/%u0069tems", "GET /v1/items%"},
		"400 invalid_path: the target has a fragment":         {"GET /v1/items#a", "GET /v1/items?a#b"},
		"400 invalid_path: the target is neither":             {"GET v1/items", "GET ftp://host/v1/items", `GET http://host\v1/items`, "GET http:///v1"},
		"400 invalid_path: the path mixes too many":           {`GET //a;b/%61%2f\%2561`},
		"400 invalid_method: the method":                      {"G\tET /", " /", "poſt /", "GET /?_method=PUT&_method=POST"},
		"414 path_too_long: the path is longer than 8192 byt": {"GET /" + strings.Repeat("a", 8192)},
	}
	policy := shop()
	for range 2 {
		book := newBook(t, policy)
		for want, requests := range cases {
			for _, request := range requests {
				got := routeOf(book, request)
				if got != want && (want[0] != '4' || !strings.HasPrefix(got, want)) {
					t.Errorf("%.80q: got %q, want %q", request, got, want)
				}
			}
		}
		slices.Reverse(policy.Routes) // The order must not matter.
	}
}

func TestMethodOverrideHeaders(t *testing.T) {
	book := newBook(t, shop())
	for _, name := range []string{"x-http-method-override", "x-http-method", "x-method-override", "x_http_method_override"} {
		expect(t, name, routeOf(book, "GET /v1/items", name+": delete"), "DELETE /v1/items")
		expect(t, name, routeOf(book, "DELETE /v1/items", name+": GET"), "DELETE /v1/items")
		expect(t, name, routeOf(book, "GET /v1/items", name+": GET, DELETE"), "400 invalid_method")
		expect(t, name, routeOf(book, "GET /v1/items?_method=GET", name+": DELETE"), "400 invalid_method")
	}
}

func TestOddSpellingsDoNotPassADefaultThatDenies(t *testing.T) {
	policy := shop()
	policy.DefaultRoute = withAccess(edgev1.Access_ACCESS_DENIED, newRoute("default"))
	book := newBook(t, policy)
	expect(t, "an encoded slash", routeOf(book, "GET /v1/jobs/1%2Fadmin"), "400 ambiguous_route")
	expect(t, "a space", routeOf(book, "GET /v1/jobs/a%20b/"), "GET /v1/jobs/:id")
}

func TestPathParametersAreDecodedAndKeepTheirCase(t *testing.T) {
	book := newBook(t, shop())
	for sent, want := range map[string]string{"AbC": "AbC", "a%2Fb%20c": "a/b c", "%41;b/": "A;b", "a%2541": "a%41", "a+b.c": "a+b.c"} {
		var c Call
		if fault := book.Open(&c, "DELETE", "/V1/watches/"+sent, nil); fault != nil {
			t.Fatal(fault)
		}
		if got := c.HoldIDs(c.Route().Releases[0].HoldIds); !slices.Equal(got, []string{want}) {
			t.Errorf("%s: got %q, want %q", sent, got, want)
		}
	}
}

// backends read a path as real servers do, written without the package's help.
var backends = map[string]func(string) string{
	"express": strings.ToLower,
	"wsgi":    unescape,
	"nginx":   func(p string) string { return path.Clean(unescape(p)) },
	"chained": func(p string) string { return path.Clean(unescape(path.Clean(unescape(p)))) },
	"iis":     func(p string) string { return strings.ToLower(path.Clean(strings.ReplaceAll(unescape(p), `\`, "/"))) },
	"tomcat": func(p string) string {
		segments := strings.Split(p, "/")
		for i := range segments {
			segments[i], _, _ = strings.Cut(segments[i], ";")
		}
		return path.Clean(unescape(strings.Join(segments, "/")))
	},
}

func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// checkNeverCheaper wants a target that passes to cost what it does at each backend that serves it.
func checkNeverCheaper(t rapid.TB, book *Book, target string) {
	var c Call
	if book.Open(&c, "GET", target, nil) != nil || !strings.HasPrefix(target, "/") || c.Route().Access == edgev1.Access_ACCESS_DENIED {
		return
	}
	var paid float64
	if quoted, _ := c.Quote(nil); len(quoted) > 0 {
		paid = float64(quoted[0]) / 1e6
	}
	raw, _, _ := strings.Cut(target, "?")
	for name, backend := range backends {
		served := backend(raw)
		for pattern, price := range map[string]float64{
			"/v1/items": 5, "/v1/cheap": 0.1, "/v1/jobs/?*/results": 7, "/v1/files/*": 3, "/docs/private/*": 1e9,
		} {
			if matches, _ := path.Match(pattern, served); matches && paid < price {
				t.Fatalf("%q costs %v as %s, but %s serves %s", target, paid, c.Route().Name, name, served)
			}
		}
	}
}

func TestNoSpellingOfAPathIsCheaper(t *testing.T) {
	book := newBook(t, shop())
	seeded.Check(t, func(t *rapid.T) {
		slash := rapid.SampledFrom([]string{"/", "/", "/", "//", "/./", "%2f", "%252F", `\`, "%5C", ";a/", "/a/../", "/;/"})
		for range 50 {
			var target string
			plain := rapid.SampledFrom([]string{"v1/items", "v1/jobs/1/results", "v1/files/a", "docs/private/a"}).Draw(t, "path")
			for i, segment := range strings.Split(plain, "/") {
				if target += "/"; i > 0 {
					target = target[:len(target)-1] + slash.Draw(t, "slash")
				}
				hex := strings.ToUpper(string("0123456789abcdef"[segment[0]>>4]) + string("0123456789abcdef"[segment[0]&15]))
				first := []string{segment[:1], segment[:1], strings.ToUpper(segment[:1]), "%" + hex, "%25" + hex}
				target += rapid.SampledFrom(first).Draw(t, "letter") + segment[1:]
			}
			checkNeverCheaper(t, book, target)
		}
	})
}

func FuzzTarget(f *testing.F) {
	for _, seed := range []string{"/v1/items", "/v1/jobs/1%2fresults", "/docs//private;a/%2e", `//h\v1/files/a.b?_method=PUT`, "http://h/v1/cheap"} {
		f.Add(seed)
	}
	book := newBook(f, shop())
	f.Fuzz(func(t *testing.T, target string) {
		checkNeverCheaper(t, book, target)
		var c Call
		if book.Open(&c, "DELETE", target, nil) == nil && len(c.Route().Releases) > 0 {
			c.HoldIDs(c.Route().Releases[0].HoldIds)
		}
	})
}

// A reading of a path can drop a segment that another reading took for a parameter.
func TestEveryShortPathWithAParameterIsPricedOrRefused(t *testing.T) {
	book := newBook(t, newPolicy(newRoute("POST /:n", costs(number("path.n"))), newRoute("POST /:m/:n", costs(number("path.n")))))
	var c Call
	var try func(target string, more int)
	try = func(target string, more int) {
		if book.Open(&c, "POST", target, nil) == nil {
			if quoted, fault := c.Quote(nil); fault == nil && len(quoted) != len(c.Route().Charges) {
				t.Fatalf("%q is quoted %v", target, quoted)
			}
		}
		for _, piece := range []string{"/", ".", "5", ";", `\`, "%2e", "%2f", "%252e"} {
			if more > 0 {
				try(target+piece, more-1)
			}
		}
	}
	try("/", 5)
}
