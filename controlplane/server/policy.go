package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/policy"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// maxPolicyRead is above what the loader accepts, so that the refusal is the loader's.
const maxPolicyRead = 16 << 20

// policyFile follows a file by reading it by name and comparing the bytes. That
// is right however it is replaced: in place, by a rename, or through a symlink.
type policyFile struct {
	path   string
	ledger *ledger.Ledger
	logger *slog.Logger

	mu sync.Mutex
	// lastRead is what the file held a moment ago, and handled what was last published or found faulty.
	lastRead, handled []byte
	// waiting is a sound policy that drops a plan that accounts are still on.
	waiting *edgev1.Policy

	faults, digest atomic.Pointer[string]
}

// Digest identifies the policy that this replica last published.
func (f *policyFile) Digest() string { return *f.digest.Load() }

// Faults says why the file, as last read, is not in force.
func (f *policyFile) Faults() []string {
	if faults := f.faults.Load(); faults != nil {
		return strings.Split(*faults, "\n")
	}
	return nil
}

func (f *policyFile) read() ([]byte, error) {
	file, err := os.Open(f.path)
	if err != nil {
		return nil, fmt.Errorf("read the policy: %w", err)
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxPolicyRead))
}

func (f *policyFile) load() (source []byte, compiled *edgev1.Policy, err error) {
	if source, err = f.read(); err != nil {
		return nil, nil, err
	}
	compiled, err = policy.Load(f.path, source)
	return source, compiled, err
}

func (f *policyFile) publish(ctx context.Context, source []byte, compiled *edgev1.Policy) error {
	version, changed, err := f.ledger.PublishPolicy(ctx, compiled)
	if refusal, ok := errors.AsType[*ledger.Error](err); ok {
		f.handled, f.waiting = source, compiled
		refusal.Message = f.path + ": " + strings.ReplaceAll(refusal.Message, "\n", "\n"+f.path+": ")
	}
	if err != nil {
		return err
	}
	f.handled, f.waiting = source, nil
	f.digest.Store(new(digestOf(compiled)))
	if mended := f.faults.Swap(nil) != nil; changed || mended {
		f.logger.Info("the policy is in force", "file", f.path, "version", version)
	}
	return nil
}

// reload publishes the file if it has changed. Only a failure of the database is an error.
func (f *policyFile) reload(ctx context.Context) error { return f.follow(ctx, false) }

// reloadWhenSettled waits until two reads agree, because the first part of a
// file that is being written can be a sound policy.
func (f *policyFile) reloadWhenSettled(ctx context.Context) error { return f.follow(ctx, true) }

func (f *policyFile) follow(ctx context.Context, settle bool) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	source, err := f.read()
	settled := bytes.Equal(source, f.lastRead)
	f.lastRead = source
	compiled := f.waiting
	switch {
	case settle && !settled:
		return nil
	case err != nil:
		f.handled, f.waiting = nil, nil
		f.reject(err)
		return nil
	case f.handled == nil || !bytes.Equal(source, f.handled):
		if compiled, err = policy.Load(f.path, source); err != nil {
			f.handled, f.waiting = source, nil
			f.reject(err)
			return nil
		}
	case compiled == nil:
		return nil
	}
	err = f.publish(ctx, source, compiled)
	if _, refused := errors.AsType[*ledger.Error](err); refused {
		f.reject(err)
		return nil
	}
	return err
}

func (f *policyFile) reject(fault error) {
	faults := fault.Error()
	if old := f.faults.Swap(&faults); old == nil || *old != faults {
		f.logger.Error("the policy file is faulty, so the last good policy stays in force", "faults", faults)
	}
}
