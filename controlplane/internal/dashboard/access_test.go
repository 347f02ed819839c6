package dashboard_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/internal/testserver"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

var (
	adminPages = []string{"/near", "/plans", "/proxies", "/stripe", "/account?id=acme", "/account/statements.csv?id=acme", "/account/change?id=acme&kind=plan&plan=scale"}
	adminForms = []string{"plan", "set", "unset", "cancel", "key", "restrict", "rotate", "revoke", "link", "customer", "metadata", "metadata/unset", "stripe/send", "stripe/retry"}
)

func link(t *testing.T, p *planetest.Plane, account string) string {
	t.Helper()
	return planetest.Must(p.Billing.CreateUsageLink(t.Context(), &adminv1.CreateUsageLinkRequest{Account: account})).Path
}

func TestOnlyAnAdminsOwnFormsChangeAnything(t *testing.T) {
	p := start(t, server.Options{})
	p.Create("acme", "free")
	key := newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme"})
	admin, other := login(t, p, planetest.AdminToken), login(t, p, planetest.AdminToken)
	nobody, customer := &visitor{tb: t, plane: p}, login(t, p, key.Secret)
	invented := &visitor{tb: t, plane: p, cookie: &http.Cookie{Name: admin.cookie.Name, Value: admin.cookie.Value + "A"}}
	for _, page := range adminPages {
		admin.get(page).is(http.StatusOK)
		nobody.get(page).is(http.StatusSeeOther)
		invented.get(page).is(http.StatusSeeOther)
		customer.get(page).is(http.StatusForbidden)
	}
	nobody.get("/").is(http.StatusOK).says("Log in").omits("acme")

	for _, name := range adminForms {
		target := "/account/" + name + "?id=acme"
		form := url.Values{"plan": {"scale"}, "limit": {"units"}, "max": {"5"}, "key": {key.Key.Id}, "lifetime": {"1h"}, "grace": {"0s"}, "expires": {"2028-01-01"}}
		nobody.post(target, form).is(http.StatusForbidden)
		customer.post(target, form).is(http.StatusForbidden)
		admin.post(target, form, "Sec-Fetch-Site", "same-site").is(http.StatusForbidden)
		admin.post(target, form, "Origin", "http://elsewhere.test").is(http.StatusForbidden)
		admin.get(target + "&csrf=" + admin.csrf).is(http.StatusMethodNotAllowed)
		for _, csrf := range []string{"", other.csrf} {
			form.Set("csrf", csrf)
			admin.post(target, form).is(http.StatusForbidden)
		}
	}
	events := planetest.Must(p.Admin.ListAuditEvents(t.Context(), &adminv1.ListAuditEventsRequest{Account: "acme"})).Events
	planetest.Same(t, "changes, which are the account and its key", len(events), 2)
}

func TestLogin(t *testing.T) {
	p := start(t, server.Options{})
	nobody := &visitor{tb: t, plane: p}
	for _, wrong := range []string{"", "mistyped-token", p.Options.EdgeToken} {
		refused := nobody.post("/login", url.Values{"secret": {wrong}}).is(http.StatusForbidden).says("neither")
		refused.omits("mistyped")
		planetest.Same(t, "cookie", refused.Header().Get("Set-Cookie"), "")
	}
	nobody.get("/metrics").says(`allot_unauthenticated_calls_total{service="dashboard"} 3`)
	nobody.post("/login?secret="+planetest.AdminToken, nil).is(http.StatusForbidden)

	for next, want := range map[string]string{"/account?id=a": "/account?id=a", "//elsewhere.test": "/", `/\elsewhere.test`: "/", "": "/"} {
		entered := nobody.post("/login", url.Values{"secret": {" " + planetest.AdminToken + "\n"}, "next": {next}}, "X-Forwarded-Proto", "https")
		planetest.Same(t, "after "+next, entered.Header().Get("Location"), want)
		_, attributes, _ := strings.Cut(entered.Header().Get("Set-Cookie"), "; ")
		planetest.Same(t, "cookie", attributes, "Path=/; Max-Age=43200; HttpOnly; Secure; SameSite=Lax")
	}
}

func TestASessionHoldsOnEveryReplicaUntilItEnds(t *testing.T) {
	p := start(t, server.Options{Database: testserver.Postgres(t).NewDatabase(t), Redis: testserver.Redis(t).URL()})
	p.Create("acme", "free")
	(&visitor{tb: t, plane: p.Replica()}).get(link(t, p, "acme")).is(http.StatusOK)
	for name, end := range map[string]func(*visitor){
		"logout":    func(v *visitor) { v.post("/logout", nil).is(http.StatusSeeOther) },
		"expiry":    func(*visitor) { p.Pass(time.Second) },
		"new token": func(v *visitor) { v.plane.Options.AdminToken += "2"; v.plane.Restart() },
	} {
		admin := login(t, p, planetest.AdminToken)
		admin.plane = p.Replica()
		p.Pass(12*time.Hour - time.Second)
		admin.get("/").says("All accounts", "acme")
		admin.post("/account/plan?id=acme", url.Values{"plan": {"scale"}}).is(http.StatusSeeOther)
		end(admin)
		planetest.Same(t, "status after "+name, admin.get("/plans").Code, http.StatusSeeOther)
	}
}

// With a token that the server made, the database has all that the server knows.
func TestNothingInTheDatabaseOpensAnAdminSession(t *testing.T) {
	var token string
	p := start(t, server.Options{Database: planetest.SQLite(t), ShowToken: func(_, shown string) error { token = shown; return nil }})
	admin := login(t, p, token)
	p.Restart()
	admin.get("/plans").is(http.StatusOK)
	if kept := p.Stored() + p.Log(); strings.Contains(kept, token) || strings.Contains(kept, admin.cookie.Value[7:]) {
		t.Error("the token or the cookie was stored or logged")
	}
}

func TestACustomerSeesOnlyItsOwnUsage(t *testing.T) {
	p := start(t, server.Options{})
	p.Create("acme", "keyed")
	p.Create("rival", "scale")
	p.Use("rival", "7777")
	mine := newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme", Labels: map[string]string{"note": "pays late"}})
	colleagues := newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme"})
	p.Report(p.Admit(planetest.Use{Account: "acme", Amount: "1233.1", Key: mine.Key, PerKey: true}))

	customer := login(t, p, mine.Secret)
	customer.get("/usage?id=rival").is(http.StatusOK).
		says("1,234 of 50,000", "Left 48,766", "Hard cap", "Resets in 21 days 1 Feb 2027, 00:00 UTC", "keyed Yours", "then 0.40 EUR per 1,000").
		omits("7,777", "233.1", colleagues.Key.Id, "pays late", "/account")
	p.Pass(12 * time.Hour)
	customer.get("/usage").is(http.StatusSeeOther)

	customer = login(t, p, mine.Secret)
	planetest.Must(p.Admin.RevokeKey(t.Context(), &adminv1.RevokeKeyRequest{Id: mine.Key.Id}))
	customer.get("/usage").is(http.StatusSeeOther)
	customer.post("/login", url.Values{"secret": {mine.Secret}}).is(http.StatusForbidden)
}

func TestLinks(t *testing.T) {
	p := start(t, server.Options{})
	p.Create("acme", "free")
	p.Create("rival", "free")
	nobody, path := &visitor{tb: t, plane: p}, link(t, p, "acme")
	nobody.get(path).is(http.StatusOK).says("acme", "0 of 10,000").omits("rival")

	ours, theirs := strings.Split(path, "."), strings.Split(link(t, p, "rival"), ".")
	session := login(t, p, newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme"}).Secret).cookie.Value
	elsewhere := start(t, server.Options{})
	elsewhere.Create("acme", "free")
	for _, bad := range []string{
		path[:len(path)-4], ours[0] + "." + theirs[1] + "." + ours[2], "/usage?link=" + strings.TrimPrefix(session, "customer1."), link(t, elsewhere, "acme"),
	} {
		nobody.get(bad).is(http.StatusForbidden).omits("acme", "rival")
	}
	p.Pass(7*24*time.Hour - time.Second)
	nobody.get(path).is(http.StatusOK)
	p.Pass(time.Second)
	nobody.get(path).is(http.StatusForbidden).says("expired")

	for code, request := range map[connect.Code]*adminv1.CreateUsageLinkRequest{
		connect.CodeNotFound:        {Account: "nobody"},
		connect.CodeInvalidArgument: {Account: "acme", Lifetime: durationpb.New(91 * 24 * time.Hour)},
	} {
		_, err := p.Billing.CreateUsageLink(t.Context(), request)
		planetest.Same(t, "the refusal", connect.CodeOf(err), code)
	}
}
