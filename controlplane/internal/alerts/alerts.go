// Package alerts sends webhooks, signed as Standard Webhooks.
//
// An event is stored by the transaction that causes it, so it is raised once.
// It is then sent at least once, by whichever replica takes it first.
package alerts

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/store"
)

// The states of a delivery.
const (
	pending   = "pending"
	delivered = "delivered"
	failed    = "failed"
)

const payloadVersion = 1

// Outbox holds webhooks until they are delivered.
type Outbox struct {
	deps Deps
	// endpoint is nil if no webhooks are wanted.
	endpoint *Endpoint
	throttle throttle
	// gone is what was last logged of the endpoint.
	gone        atomic.Bool
	lastFailure atomic.Pointer[failure]
}

// Deps is what an outbox needs.
type Deps struct {
	Ledger *ledger.Ledger
	DB     *store.DB
	Now    func() time.Time
	Logger *slog.Logger
}

// NewOutbox makes an outbox. With a nil endpoint it stores and sends nothing.
func NewOutbox(deps Deps, endpoint *Endpoint) *Outbox {
	return &Outbox{deps: deps, endpoint: endpoint}
}

// Event is something to tell the endpoint.
type Event struct {
	Type, Account string
	// Subject tells it from the account's other events of that type.
	Subject  string
	RaisedUS int64
	Data     json.RawMessage
}

// id depends on the event alone, so that it stays the same even if a restored
// backup raises the event again.
func (e Event) id() string {
	hash := sha256.Sum256([]byte(e.Type + "\n" + e.Account + "\n" + e.Subject))
	return fmt.Sprintf("msg_%x", hash[:16])
}

// Wanted reports whether there is an endpoint to raise events for.
func (o *Outbox) Wanted() bool { return o.endpoint != nil }

// Raise stores events for delivery, if the transaction commits.
func (o *Outbox) Raise(tx *store.Tx, events []Event) {
	rows := make([]store.Args, len(events))
	for i, event := range events {
		body, err := json.Marshal(struct {
			Type      string          `json:"type"`
			Version   int             `json:"version"`
			Timestamp time.Time       `json:"timestamp"`
			Data      json.RawMessage `json:"data"`
		}{event.Type, payloadVersion, utc(event.RaisedUS), event.Data})
		tx.Fail(err)
		rows[i] = store.Args{event.id(), event.Type, event.Account, event.RaisedUS, body, pending}
	}
	tx.ExecMany(`INSERT INTO deliveries (id, type, account, raised_us, body, state, attempts, result, next_us)
		VALUES ($1, $2, $3, $4, $5, $6, 0, '', $4) ON CONFLICT DO NOTHING`, rows)
}

func (o *Outbox) nowUS() int64 { return o.deps.Now().UnixMicro() }

func utc(us int64) time.Time { return time.UnixMicro(us).UTC() }
