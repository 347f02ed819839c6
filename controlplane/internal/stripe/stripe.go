// Package stripe turns the priced lines of final statements into Stripe's invoice items.
//
// A statement's batches are stored by the transaction that makes it final, and
// sent by whichever replica takes them first. Every attempt starts by asking
// Stripe which of the items it has, because neither our record nor Stripe's
// idempotency keys outlast every failure: a crash loses the one, a day the
// other, and a restored backup both.
package stripe

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// Config says how to reach Stripe. Without a Key, nothing is queued or sent.
type Config struct {
	Key string
	// URL has no default, so that no test can reach Stripe by leaving it out.
	URL string
	// Mode is "pending", the default, or "invoice".
	Mode string
	// Rate is the most requests a second. Zero means DefaultRate.
	Rate int
}

// Deps is what an exporter needs.
type Deps struct {
	Ledger *ledger.Ledger
	DB     *store.DB
	Now    func() time.Time
	Logger *slog.Logger
	// Statements is the biller's List.
	Statements func(context.Context, *adminv1.ListStatementsRequest) (*adminv1.ListStatementsResponse, error)
	// Stopping closes when attempts in progress must end.
	Stopping <-chan struct{}
}

// Exporter queues and sends batches. It is safe for concurrent use, by any number of replicas.
type Exporter struct {
	deps   Deps
	client *Client
}

// New makes an exporter.
func New(deps Deps, client *Client) *Exporter { return &Exporter{deps: deps, client: client} }

// Enabled reports whether this replica has a key.
func (e *Exporter) Enabled() bool { return e.client.api != nil }

func (e *Exporter) nowUS() int64 { return e.deps.Now().UnixMicro() }

var errNoKey = refuse(ledger.Conflict, "the control plane has no Stripe key: start it with ALLOT_STRIPE_KEY set")

func refuse(code ledger.Code, format string, values ...any) error {
	return &ledger.Error{Code: code, Message: fmt.Sprintf(format, values...)}
}
