package rates

import (
	"context"
	"sync"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// sweepStep is how many counters each exchange checks for idleness. An
// exchange adds at most one, so the sweep outruns any stream of new ones.
const sweepStep = 2

type counterID struct {
	account    string
	limit, key uint64
	kind       edgev1.Kind
}

func idOf(r *Request) counterID {
	return counterID{account: r.Account, limit: r.Limit, key: r.Key, kind: r.Kind}
}

type memoryStore struct {
	mu       sync.Mutex
	counters map[counterID]*counter
	// rota holds every counter, in the order of the sweep.
	rota []*counter
}

// NewMemory returns a store for a control plane that has no other replicas.
// It reads no clock and starts no goroutine.
func NewMemory() Store {
	return &memoryStore{counters: map[counterID]*counter{}}
}

func (s *memoryStore) Exchange(_ context.Context, r Request) (Result, error) {
	if err := r.validate(); err != nil {
		return Result{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sweep(r.Now.UnixMicro())
	c := s.counters[idOf(&r)]
	if c == nil {
		if !r.capped() {
			return Result{TTL: leaseTTL}, nil
		}
		c = newCounter(&r)
		s.counters[c.id] = c
		s.rota = append(s.rota, c)
	}
	return c.exchange(&r), nil
}

func (s *memoryStore) Peek(_ context.Context, r Request) (Result, error) {
	if err := r.validate(); err != nil {
		return Result{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if c := s.counters[idOf(&r)]; c != nil {
		return c.peek(&r), nil
	}
	return Result{}, nil
}

func (s *memoryStore) sweep(nowUS int64) {
	for range min(sweepStep, len(s.rota)) {
		c := s.rota[0]
		s.rota[0], s.rota = nil, s.rota[1:]
		if c.advance(nowUS); c.idle() {
			delete(s.counters, c.id)
		} else {
			s.rota = append(s.rota, c)
		}
	}
}

func (*memoryStore) Ping(context.Context) error { return nil }

func (*memoryStore) Identity(context.Context) (string, error) { return "", nil }

func (*memoryStore) Warnings() []string { return nil }

func (*memoryStore) Close() error { return nil }
