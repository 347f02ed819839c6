// Package dashboard serves pages for admins and customers. They are rendered
// here, use no script, and load nothing from elsewhere.
package dashboard

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/billing"
	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/controlplane/internal/stripe"
)

const (
	contentPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
	maxFormBytes  = 16 << 10
)

//go:embed templates static
var files embed.FS

// templates are parsed on first use, since most commands never need them.
var templates = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("").Funcs(formats).ParseFS(files, "templates/*.html"))
})

// Deps is what the dashboard needs.
type Deps struct {
	Ledger *ledger.Ledger
	Biller *billing.Biller
	Stripe *stripe.Exporter
	DB     *store.DB
	Now    func() time.Time
	Logger *slog.Logger
	// AdminTokenHash is the SHA-256 of the admin token.
	AdminTokenHash []byte
	// Refused counts a failed login.
	Refused func()
}

// Dashboard keeps no state of its own, so any replica can serve any request.
type Dashboard struct {
	Deps
	// key depends on the admin token, so that a new token ends all sessions and
	// links, and on a salt, so that a link is no help in guessing the token.
	key []byte
}

// Open prepares a dashboard, giving a new database its salt.
func Open(ctx context.Context, deps Deps) (*Dashboard, error) {
	var salt string
	err := deps.DB.Write(ctx, func(tx *store.Tx) error {
		tx.Exec("UPDATE meta SET salt = $1 WHERE salt = ''", rand.Text())
		tx.Get("SELECT salt FROM meta", nil, &salt)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("open the dashboard: %w", err)
	}
	return &Dashboard{Deps: deps, key: sign(deps.AdminTokenHash, salt)}, nil
}

func sign(key []byte, text string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(text))
	return mac.Sum(nil)
}

// visit is one request, and what is known of who makes it.
type visit struct {
	http.ResponseWriter
	*http.Request
	session
}

// Mount serves the pages.
func (d *Dashboard) Mount(mux *http.ServeMux) {
	sameOrigin := http.NewCrossOriginProtection()
	for pattern, serve := range map[string]func(*visit) error{
		"GET /{$}":     d.home,
		"POST /login":  d.login,
		"POST /logout": d.logout,
		"GET /usage":   d.customerPage,

		"GET /near":                   adminOnly(d.nearPage),
		"GET /plans":                  adminOnly(d.plansPage),
		"GET /proxies":                adminOnly(d.proxiesPage),
		"GET /account":                adminOnly(func(v *visit) error { return d.accountPage(v, http.StatusOK, outcome{}) }),
		"GET /account/statements.csv": adminOnly(d.statementsFile),
		"GET /account/change":         adminOnly(d.confirmPage),
		"POST /account/plan":          d.action(d.submit(changePlan)),
		"POST /account/set":           d.action(d.submit(setOverride)),
		"POST /account/unset":         d.action(d.submit(unsetOverride)),
		"POST /account/cancel":        d.action(d.cancelChange),
		"POST /account/key":           d.action(d.createKey),
		"POST /account/restrict":      d.action(d.restrictKey),
		"POST /account/rotate":        d.action(d.rotateKey),
		"POST /account/revoke":        d.action(d.revokeKey),
		"POST /account/link":          d.action(d.createLink),

		"GET /stripe":                  adminOnly(d.stripePage),
		"POST /account/stripe/send":    d.action(d.sendToStripe),
		"POST /account/stripe/retry":   d.action(d.retryStripe),
		"POST /account/customer":       d.action(d.setCustomer),
		"POST /account/metadata":       d.action(d.setMetadata),
		"POST /account/metadata/unset": d.action(d.unsetMetadata),
	} {
		mux.Handle(pattern, protect(sameOrigin.Handler(d.handler(serve))))
	}
	for _, name := range []string{"/static/style.css", "/static/icon.svg"} {
		mux.Handle("GET "+name, protect(staticFile(name)))
	}
}

func protect(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "same-origin")
		w.Header().Set("Cache-Control", "no-store")
		r.Body = http.MaxBytesReader(w, r.Body, maxFormBytes)
		next.ServeHTTP(w, r)
	})
}

func staticFile(name string) http.Handler {
	content, _ := files.ReadFile(name[1:]) // It is embedded.
	tag := fmt.Sprintf(`"%x"`, sha256.Sum256(content))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-cache")
		w.Header().Set("Etag", tag)
		http.ServeFileFS(w, r, files, name)
	})
}

// problem is an error that is shown as it is.
type problem struct {
	status  int
	message string
}

func (p problem) Error() string { return p.message }

// problemOf tells the visitor's mistakes from failures, whose causes are for the log alone.
func problemOf(err error) (_ problem, ok bool) {
	if refusal, refused := errors.AsType[*ledger.Error](err); refused && refusal.Code == ledger.NotFound {
		return problem{http.StatusNotFound, refusal.Message}, true
	} else if refused {
		return problem{http.StatusBadRequest, refusal.Message}, true
	}
	return errors.AsType[problem](err)
}

func (d *Dashboard) handler(serve func(*visit) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		v := &visit{ResponseWriter: w, Request: r}
		err := d.identify(v)
		if err == nil {
			err = serve(v)
		}
		if err == nil || r.Context().Err() != nil {
			return
		}
		shown, ok := problemOf(err)
		if !ok {
			d.Logger.Error("a dashboard page failed", "path", r.URL.Path, "error", err)
			shown = problem{http.StatusServiceUnavailable, "usage is unavailable just now. Try again in a moment"}
		}
		if v.render(shown.status, "problem", http.StatusText(shown.status), shown.message) != nil {
			http.Error(w, shown.message, shown.status)
		}
	})
}

// page is what every template is given.
type page struct {
	Name, Title string
	Admin       bool
	// CSRF is empty unless the visitor is logged in.
	CSRF string
	Data any
}

func (v *visit) render(status int, name, title string, data any) error {
	var html bytes.Buffer
	if err := templates().ExecuteTemplate(&html, name+".html", page{name, title, v.admin, v.csrf, data}); err != nil {
		return err
	}
	v.setHeader("Content-Type", "text/html; charset=utf-8")
	v.WriteHeader(status)
	_, _ = html.WriteTo(v.ResponseWriter) // It fails only if the visitor has gone.
	return nil
}

func (v *visit) setHeader(name, value string) { v.ResponseWriter.Header().Set(name, value) }

func (v *visit) query(name string) string { return v.URL.Query().Get(name) }

func (v *visit) redirect(to string) error {
	http.Redirect(v.ResponseWriter, v.Request, to, http.StatusSeeOther)
	return nil
}

// secure is true if the browser speaks https, to us or to a proxy in front.
func (v *visit) secure() bool {
	return v.TLS != nil || v.Request.Header.Get("X-Forwarded-Proto") == "https"
}
