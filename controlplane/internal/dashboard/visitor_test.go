package dashboard_test

import (
	"html"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func start(tb testing.TB, options server.Options) *planetest.Plane {
	tb.Helper()
	return planetest.Start(tb, string(planetest.Must(os.ReadFile("testdata/policy.yaml"))), options)
}

func newKey(tb testing.TB, p *planetest.Plane, request *adminv1.CreateKeyRequest) *adminv1.CreateKeyResponse {
	tb.Helper()
	return planetest.Must(p.Admin.CreateKey(tb.Context(), request))
}

// visitor asks for pages as a browser does, but keeps its cookie whatever it is told.
type visitor struct {
	tb     testing.TB
	plane  *planetest.Plane
	cookie *http.Cookie
	csrf   string
}

type answer struct {
	*httptest.ResponseRecorder
	tb testing.TB
}

var (
	csrfField   = regexp.MustCompile(`name="csrf" value="(\w+)"`)
	secretField = regexp.MustCompile(`id="secret" value="([^"]+)"`)
	nextLink    = regexp.MustCompile(`href="([^"#]+)[^"]*" rel="next"`)
	tag         = regexp.MustCompile(`<[^>]*>`)
	linkToken   = regexp.MustCompile(`link=[\w.-]+`)
)

func login(tb testing.TB, p *planetest.Plane, secret string) *visitor {
	tb.Helper()
	v := &visitor{tb: tb, plane: p}
	entered := v.post("/login", url.Values{"secret": {secret}}).is(http.StatusSeeOther)
	v.cookie = planetest.Must(http.ParseSetCookie(entered.Header().Get("Set-Cookie")))
	v.csrf = v.get(entered.Header().Get("Location")).find(csrfField)
	return v
}

func (v *visitor) send(request *http.Request) answer {
	if v.cookie != nil {
		request.AddCookie(v.cookie)
	}
	recorder := httptest.NewRecorder()
	v.plane.Handler().ServeHTTP(recorder, request)
	return answer{recorder, v.tb}
}

func (v *visitor) get(target string) answer {
	return v.send(httptest.NewRequest(http.MethodGet, target, nil))
}

// post adds the session's CSRF token unless the form has one. Headers come in pairs.
func (v *visitor) post(target string, form url.Values, headers ...string) answer {
	body := form.Encode()
	if !form.Has("csrf") {
		body += "&csrf=" + v.csrf
	}
	request := httptest.NewRequest(http.MethodPost, target, strings.NewReader(body))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	return v.send(request)
}

func (a answer) text() string {
	return strings.Join(strings.Fields(html.UnescapeString(tag.ReplaceAllString(a.Body.String(), " "))), " ")
}

func (a answer) is(status int) answer {
	a.tb.Helper()
	if a.Code != status {
		a.tb.Fatalf("got status %d, want %d: %s", a.Code, status, a.text())
	}
	return a
}

func (a answer) says(parts ...string) answer {
	a.tb.Helper()
	for _, part := range parts {
		if !strings.Contains(a.text(), part) {
			a.tb.Errorf("no %q in: %s", part, a.text())
		}
	}
	return a
}

func (a answer) omits(parts ...string) {
	a.tb.Helper()
	for _, part := range parts {
		if strings.Contains(a.Body.String(), part) {
			a.tb.Errorf("%q is in: %s", part, a.text())
		}
	}
}

func (a answer) find(pattern *regexp.Regexp) string {
	if found := pattern.FindStringSubmatch(a.Body.String()); found != nil {
		return html.UnescapeString(found[1])
	}
	return ""
}
