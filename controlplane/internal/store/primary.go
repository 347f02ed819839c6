package store

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	probeInterval = 250 * time.Millisecond
	// A server that takes this long over a query that reads nothing has hung.
	probeTimeout = 3 * time.Second
)

var errDemoted = errors.New("the server has become read-only")

// primary keeps a replica's connections on the one PostgreSQL server that takes writes.
// It probes that server on a connection of its own, and drops every connection to one
// that hangs or is demoted. Left alone, a pool would keep them for an hour.
type primary struct {
	config *pgx.ConnConfig
	// reset empties the pools.
	reset func()
	probe *pgx.Conn

	mu sync.Mutex
	// Every socket of the pools closes when the term in which it was opened ends.
	term    context.Context
	endTerm context.CancelFunc
	// passedOver are addresses that hung or were no primary. The pools do not wait for them.
	passedOver []string
}

func newPrimary(config *pgx.ConnConfig) *primary {
	p := &primary{config: config}
	p.term, p.endTerm = context.WithCancel(context.Background())
	return p
}

// beforeConnect prepares a pool's next connection.
func (p *primary) beforeConnect(_ context.Context, config *pgx.ConnConfig) error {
	p.mu.Lock()
	term, passedOver, dial := p.term, p.passedOver, config.DialFunc
	p.mu.Unlock()
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		// The driver also dials to cancel a query, and keeps the pool's place until that is answered.
		if term.Err() != nil || slices.Contains(passedOver, address) {
			return nil, fmt.Errorf("%s has hung or is read-only", address)
		}
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return socket{conn, context.AfterFunc(term, func() { _ = conn.Close() })}, nil
	}
	return nil
}

type socket struct {
	net.Conn
	forget func() bool
}

func (s socket) Close() error {
	s.forget()
	return s.Conn.Close()
}

// drop fails all that is under way, and makes the pools connect anew.
func (p *primary) drop() {
	p.mu.Lock()
	p.endTerm()
	p.term, p.endTerm = context.WithCancel(context.Background())
	p.mu.Unlock()
	p.reset()
}

func (p *primary) passOver(addresses ...string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.passedOver = addresses
}

// find connects the probe to the first server that takes writes.
func (p *primary) find(ctx context.Context) (err error) {
	config := p.config.Copy()
	var mu sync.Mutex
	var tried []string
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		mu.Lock()
		tried = append(tried, address)
		mu.Unlock()
		return p.config.DialFunc(ctx, network, address)
	}
	if p.probe, err = pgx.ConnectConfig(ctx, config); err != nil {
		return err
	}
	mu.Lock()
	defer mu.Unlock()
	found := tried[len(tried)-1]
	p.passOver(slices.DeleteFunc(slices.Clone(tried), func(address string) bool { return address == found })...)
	return nil
}

// watch probes the server until ctx ends, and runs also on the probe's connection each time.
func (p *primary) watch(ctx context.Context, also func(context.Context, *pgx.Conn)) {
	defer p.closeProbe()
	for ticks := time.Tick(probeInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		if p.probe != nil {
			p.check(ctx, also)
		}
		if p.probe == nil {
			_ = p.find(ctx) // Transactions fail meanwhile, and their callers log why.
		}
	}
}

func (p *primary) check(ctx context.Context, also func(context.Context, *pgx.Conn)) {
	probing, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var readOnly bool
	err := p.probe.QueryRow(probing, "SELECT current_setting('transaction_read_only') = 'on'").Scan(&readOnly)
	switch {
	case ctx.Err() != nil:
		return
	case err == nil && !readOnly:
		also(probing, p.probe)
		return
	case pgconn.Timeout(err):
		p.passOver(p.probe.PgConn().Conn().RemoteAddr().String())
		p.drop()
	case readOnly:
		p.passOver()
		p.drop()
	default:
		// The server has probably restarted. Transactions under way find that out for themselves.
		p.passOver()
		p.reset()
	}
	p.closeProbe()
}

func (p *primary) closeProbe() {
	if p.probe != nil {
		ctx, cancel := context.WithTimeout(context.Background(), probeInterval)
		defer cancel()
		_ = p.probe.Close(ctx)
		p.probe = nil
	}
}

// noteWrite drops a server that refused a write for being read-only, without waiting for the next probe.
func (p *primary) noteWrite(err error) error {
	const readOnlyTransaction = "25006"
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == readOnlyTransaction {
		p.drop()
		return fmt.Errorf("%w: %w", errDemoted, err)
	}
	return err
}
