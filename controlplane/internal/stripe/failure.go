package stripe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"strings"
	"unicode"

	sdk "github.com/stripe/stripe-go/v85"
)

type failureKind int

const (
	// transient may pass, and the request may or may not have been carried out.
	transient failureKind = iota
	// replayed is transient, but Stripe gives it again for the same idempotency key.
	replayed
	// refused was not carried out, and will not be until the seller acts.
	refused
)

// failure ends an attempt. Its message is stored, logged and shown.
type failure struct {
	kind    failureKind
	message string
}

const maxMessageBytes = 500

var (
	errNoID = errors.New("an answer without an id")
	// quotedKey also matches a key whose middle Stripe has masked.
	quotedKey = regexp.MustCompile(`[sr]k_(test|live|org)\S*|\b[sr]k_\S+`)
)

// explain puts an error in words. `what` completes "Stripe refused".
func (a *attempt) explain(ctx context.Context, err error, what string) *failure {
	answer, ok := errors.AsType[*sdk.Error](err)
	if !ok {
		return &failure{transient, describeSilence(ctx, err)}
	}
	said := fmt.Sprintf("HTTP %d: %s", answer.HTTPStatusCode, fitToStore(answer.Msg))
	switch status := answer.HTTPStatusCode; {
	case status == http.StatusUnauthorized:
		return &failure{transient, "Stripe does not accept the key in ALLOT_STRIPE_KEY (HTTP 401)"}
	case status == http.StatusForbidden:
		return &failure{transient, "the key in ALLOT_STRIPE_KEY lacks a permission (" + said + ")"}
	case status >= http.StatusInternalServerError, answer.Type == sdk.ErrorTypeIdempotency:
		return &failure{replayed, "Stripe failed (" + said + ")"}
	case status == http.StatusTooManyRequests, status == http.StatusConflict, status == http.StatusFailedDependency:
		return &failure{transient, "Stripe is busy (" + said + ")"}
	case isUnknownCustomer(err):
		return &failure{refused, fmt.Sprintf("Stripe has no customer %s: check the id, and that it is from the key's account and mode (%s)", a.Customer, said)}
	case answer.Param == "currency":
		return &failure{refused, fmt.Sprintf("Stripe refused the currency %s (%s)", a.Currency, said)}
	}
	return &failure{refused, fmt.Sprintf("Stripe refused %s (%s)", what, said)}
}

func isMissing(err error) bool {
	answer, ok := errors.AsType[*sdk.Error](err)
	return ok && answer.HTTPStatusCode == http.StatusNotFound
}

func isUnknownCustomer(err error) bool {
	answer, ok := errors.AsType[*sdk.Error](err)
	return ok && answer.Code == sdk.ErrorCodeResourceMissing && answer.Param == "customer"
}

// describeSilence passes on only the errors that cannot quote an answer, which might hold the key.
func describeSilence(ctx context.Context, err error) string {
	if errors.Is(ctx.Err(), context.Canceled) {
		return "cut short by a shutdown"
	}
	if cause, ok := errors.AsType[net.Error](err); ok && cause.Timeout() {
		return "Stripe did not answer in time"
	}
	if cause, ok := errors.AsType[*net.OpError](err); ok {
		return "cannot reach Stripe: " + cause.Error()
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return "Stripe's certificate is not trusted, has expired or is for another name"
	}
	return "no valid answer from Stripe"
}

func fitToStore(message string) string {
	message = quotedKey.ReplaceAllString(message, "[the key]")
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, strings.ToValidUTF8(message[:min(len(message), maxMessageBytes)], ""))
}
