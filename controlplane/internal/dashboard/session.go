package dashboard

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/shared/render"
)

const (
	cookieName      = "allot_session"
	sessionLifetime = 12 * time.Hour

	// An admin's cookie is random, and the database has only its hash, so nothing
	// read there opens a session. A customer's is signed, so that logins store nothing.
	adminPrefix    = "admin1."
	customerPrefix = "customer1."
)

// session is who a visitor is. Its zero value is nobody.
type session struct {
	admin bool
	// A customer has the account and the key that it logged in with.
	account string
	keyID   uint64

	cookie, csrf string
}

func (d *Dashboard) identify(v *visit) error {
	var cookie string
	if sent := v.CookiesNamed(cookieName); len(sent) > 0 {
		cookie = sent[0].Value
	}
	var err error
	if token, ok := strings.CutPrefix(cookie, customerPrefix); ok {
		err = d.identifyCustomer(v, token)
	} else if strings.HasPrefix(cookie, adminPrefix) {
		err = d.DB.Read(v.Context(), func(tx *store.Tx) error {
			var expiresUS int64
			tx.Get("SELECT expires_us FROM sessions WHERE hash = $1", store.Args{d.sessionHash(cookie)}, &expiresUS)
			v.admin = d.Now().UnixMicro() < expiresUS
			return nil
		})
	}
	if v.admin || v.account != "" {
		v.cookie, v.csrf = cookie, hex.EncodeToString(sign(d.key, "csrf "+cookie))
	}
	return err
}

// identifyCustomer ends a session as soon as the secret that began it stops working.
func (d *Dashboard) identifyCustomer(v *visit, token string) error {
	subject, _ := d.verify(forSession, token)
	id, ok := render.ParseKeyID(subject)
	if !ok {
		return nil
	}
	caller, err := d.Ledger.IdentifyByID(v.Context(), id)
	if _, gone := problemOf(err); gone {
		return nil
	}
	if err == nil {
		v.account, v.keyID = caller.Account.Id, caller.Key.Id
	}
	return err
}

func (d *Dashboard) sessionHash(cookie string) []byte { return sign(d.key, "session "+cookie) }

type loginView struct{ Next, Error string }

func (d *Dashboard) home(v *visit) error {
	switch {
	case v.admin:
		return d.accountsPage(v)
	case v.account != "":
		return v.redirect("/usage")
	}
	return v.render(http.StatusOK, "login", "Log in", loginView{Next: v.query("next")})
}

func (d *Dashboard) login(v *visit) error {
	secret, next := strings.TrimSpace(v.PostFormValue("secret")), v.PostFormValue("next")
	hash := sha256.Sum256([]byte(secret))
	if hmac.Equal(hash[:], d.AdminTokenHash) {
		return d.loginAdmin(v, next)
	}
	_, err := d.Ledger.Identify(v.Context(), secret)
	if _, unknown := problemOf(err); unknown {
		d.Refused()
		return v.render(http.StatusForbidden, "login", "Log in", loginView{next, "That is neither a working API key nor the admin token."})
	} else if err != nil {
		return err
	}
	token, err := d.issue(forSession, render.KeyID(ledger.KeyID(hash[:])), d.Now().Add(sessionLifetime))
	if err != nil {
		return err
	}
	v.setCookie(customerPrefix+token, sessionLifetime)
	return v.redirect("/usage")
}

func (d *Dashboard) loginAdmin(v *visit, next string) error {
	cookie, now := adminPrefix+rand.Text(), d.Now()
	err := d.DB.Write(v.Context(), func(tx *store.Tx) error {
		tx.Exec("DELETE FROM sessions WHERE expires_us <= $1", now.UnixMicro())
		tx.Exec("INSERT INTO sessions (hash, expires_us) VALUES ($1, $2)", d.sessionHash(cookie), now.Add(sessionLifetime).UnixMicro())
		return nil
	})
	if err != nil {
		return err
	}
	v.setCookie(cookie, sessionLifetime)
	// Only our own pages, so that a crafted address cannot send an admin elsewhere.
	if path, _, _ := strings.Cut(next, "?"); !slices.Contains([]string{"/account", "/near", "/plans", "/proxies"}, path) {
		next = "/"
	}
	return v.redirect(next)
}

func (d *Dashboard) logout(v *visit) error {
	if v.cookie == "" {
		return v.redirect("/")
	}
	if err := v.checkForm(); err != nil {
		return err
	}
	if v.admin {
		err := d.DB.Write(v.Context(), func(tx *store.Tx) error {
			tx.Exec("DELETE FROM sessions WHERE hash = $1", d.sessionHash(v.cookie))
			return nil
		})
		if err != nil {
			return err
		}
	}
	v.setCookie("", -time.Second)
	return v.redirect("/")
}

func (v *visit) setCookie(value string, lifetime time.Duration) {
	http.SetCookie(v.ResponseWriter, &http.Cookie{
		Name: cookieName, Value: value, Path: "/", MaxAge: int(lifetime / time.Second),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: v.secure(),
	})
}

// checkForm refuses a form that did not come from one of this session's pages.
func (v *visit) checkForm() error {
	if err := v.ParseForm(); err != nil {
		return problem{http.StatusBadRequest, "the form is malformed or too large, so nothing was changed"}
	}
	if v.csrf == "" || !hmac.Equal([]byte(v.PostFormValue("csrf")), []byte(v.csrf)) {
		return problem{http.StatusForbidden, "the form is out of date, so nothing was changed. Load its page again"}
	}
	return nil
}

func adminOnly(serve func(*visit) error) func(*visit) error {
	return func(v *visit) error {
		switch {
		case v.admin:
			return serve(v)
		case v.account != "":
			return problem{http.StatusForbidden, "this page is for admins"}
		case v.Method == http.MethodPost:
			return problem{http.StatusForbidden, "your session has ended, so nothing was changed. Log in again"}
		}
		return v.redirect("/?next=" + url.QueryEscape(v.URL.RequestURI()))
	}
}
