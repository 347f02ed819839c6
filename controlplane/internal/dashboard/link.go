package dashboard

import (
	"context"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

const (
	// DefaultLinkLifetime is for a link whose maker names none.
	DefaultLinkLifetime = 7 * day
	maxLinkLifetime     = 90 * day
)

// A token's audience keeps one kind from passing for the other.
const (
	forLink    = "link1"
	forSession = "session1"
)

// Link signs the path of an account's page for its customer, and audits that.
func (d *Dashboard) Link(ctx context.Context, actor, account string, lifetime time.Duration) (path string, expires time.Time, err error) {
	if lifetime < time.Second || lifetime > maxLinkLifetime {
		return "", expires, &ledger.Error{Code: ledger.Invalid, Message: "a link lasts from a second to 90 days"}
	}
	expires = d.Now().Add(lifetime).Truncate(time.Second).UTC()
	if err := d.Ledger.Note(ctx, actor, "link.create", account, "expires: "+expires.Format(time.RFC3339)); err != nil {
		return "", expires, err
	}
	token, err := d.issue(forLink, account, expires)
	return "/usage?link=" + token, expires, err
}

func (d *Dashboard) issue(audience, subject string, expires time.Time) (string, error) {
	claims := jwt.RegisteredClaims{Audience: jwt.ClaimStrings{audience}, Subject: subject, ExpiresAt: jwt.NewNumericDate(expires)}
	return jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString(sign(d.key, "tokens"))
}

func (d *Dashboard) verify(audience, token string) (subject string, ok bool) {
	var claims jwt.RegisteredClaims
	_, err := jwt.ParseWithClaims(token, &claims, func(*jwt.Token) (any, error) { return sign(d.key, "tokens"), nil },
		jwt.WithValidMethods([]string{jwt.SigningMethodHS256.Name}), jwt.WithAudience(audience),
		jwt.WithExpirationRequired(), jwt.WithTimeFunc(d.Now))
	if err != nil {
		return "", false
	}
	return claims.Subject, true
}
