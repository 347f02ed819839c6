// Package wasmhost runs a proxy-wasm HTTP filter on wazero, as a reverse proxy
// that follows Envoy's rules. Where Envoy's versions differ it is as strict as
// 1.33, the oldest that can load standard Go.
//
// It has no shared queues, gRPC calls, foreign functions, timeouts or internal
// redirects. It normalises no paths, and sends no request trailers upstream.
package wasmhost

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tetratelabs/wazero"
)

const (
	defaultWorkers     = 2
	defaultBufferLimit = 1 << 20
	// V8 gives a VM 1 GiB, in pages of 64 KiB.
	memoryLimitPages = 1 << 14
)

// Protocol is what the host speaks to the upstream.
type Protocol uint8

// The choices of Envoy's HttpProtocolOptions.
const (
	HTTP1 Protocol = iota
	HTTP2
	DownstreamProtocol
)

// Config is the part of an Envoy configuration that a filter can notice.
type Config struct {
	Module []byte
	// CacheDir keeps compiled code between runs. Empty is no cache.
	CacheDir string
	// Plugin is the plugin's configuration.
	Plugin string
	Env    map[string]string
	NodeID string
	// Upstream, and each cluster's address, is host:port. A cluster without an
	// address is one with no healthy host.
	Upstream string
	Clusters map[string][]string
	// UpstreamProtocol is for the upstream alone. Clusters get HTTP/1.1.
	UpstreamProtocol Protocol
	// Workers is two unless set.
	Workers int
	// BufferLimit is per_connection_buffer_limit_bytes: 1 MiB unless set.
	BufferLimit int
	// StopIteration is allow_on_headers_stop_iteration.
	StopIteration bool
	// Logger takes the filter's log and the host's own. Nil discards them.
	Logger *slog.Logger
	// AccessLog takes one JSON line a request. Nil is none.
	AccessLog io.Writer
}

// Host is one proxy: an http.Handler whose workers share data.
type Host struct {
	config  Config
	runtime wazero.Runtime
	module  wazero.CompiledModule
	http1   *http.Transport
	http2   *http.Transport
	clock   clock
	shared  sharedData
	metrics metrics

	// The first is Envoy's main thread, which has a VM and serves no request.
	threads     []*thread
	nextWorker  atomic.Uint64
	nextAddress atomic.Uint64
	accessLogMu sync.Mutex
}

// Start loads the module and configures it on every thread.
func Start(ctx context.Context, config Config) (*Host, error) {
	config.Workers = cmp.Or(config.Workers, defaultWorkers)
	config.BufferLimit = cmp.Or(config.BufferLimit, defaultBufferLimit)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	host := &Host{
		config: config,
		clock:  clock{started: time.Now()},
		http1:  &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 1024},
		http2:  &http.Transport{DisableCompression: true, Protocols: &http.Protocols{}},
	}
	host.http2.Protocols.SetUnencryptedHTTP2(true)
	for range 1 + config.Workers {
		host.threads = append(host.threads, &thread{host: host})
	}
	err := host.compile(ctx)
	if err == nil {
		err = host.Configure(config.Plugin)
	}
	if err != nil {
		return nil, errors.Join(err, host.Close())
	}
	return host, nil
}

func (h *Host) compile(ctx context.Context) error {
	options := wazero.NewRuntimeConfig().WithMemoryLimitPages(memoryLimitPages)
	if h.config.CacheDir != "" {
		cache, err := wazero.NewCompilationCacheWithDir(h.config.CacheDir)
		if err != nil {
			return fmt.Errorf("open the compilation cache: %w", err)
		}
		options = options.WithCompilationCache(cache)
	}
	h.runtime = wazero.NewRuntimeWithConfig(ctx, options)
	err := errors.Join(
		offer(ctx, h.runtime, "env", proxyCalls),
		offer(ctx, h.runtime, "wasi_snapshot_preview1", wasiCalls),
	)
	if err != nil {
		return err
	}
	if h.module, err = h.runtime.CompileModule(ctx, h.config.Module); err != nil {
		return fmt.Errorf("compile the module: %w", err)
	}
	exports := h.module.ExportedFunctions()
	if exports["proxy_abi_version_0_2_0"] == nil && exports["proxy_abi_version_0_2_1"] == nil {
		return errors.New("the module declares neither proxy-wasm ABI 0.2.0 nor 0.2.1")
	}
	return nil
}

// Configure puts a plugin configuration in force, as a listener update does. A
// throw-away canary tries it first. Then each thread's VM gets a new root
// context, and its old one ends with its last request.
func (h *Host) Configure(plugin string) error {
	canary := &thread{host: h}
	err := canary.configure(plugin)
	canary.close()
	if err != nil {
		return err
	}
	for _, thread := range h.threads {
		if err := thread.configure(plugin); err != nil {
			return err
		}
	}
	return nil
}

// ServeHTTP gives requests to the workers in turn. Envoy does so by connection;
// by request, even a lone client exercises what the workers share.
func (h *Host) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	workers := h.threads[1:]
	workers[h.nextWorker.Add(1)%uint64(len(workers))].serve(w, r)
}

// Advance moves the filter's wall and monotonic clocks forward.
func (h *Host) Advance(by time.Duration) { h.clock.ahead.Add(int64(by)) }

// Metrics gives the filter's counters and gauges by name.
func (h *Host) Metrics() map[string]uint64 { return h.metrics.snapshot() }

// Close stops every VM without telling the filter, as Envoy's exit does.
func (h *Host) Close() error {
	for _, thread := range h.threads {
		thread.close()
	}
	h.http1.CloseIdleConnections()
	h.http2.CloseIdleConnections()
	if h.runtime == nil {
		return nil
	}
	return h.runtime.Close(context.Background())
}

// clock runs with real time, and may be put ahead of it.
type clock struct {
	started time.Time
	ahead   atomic.Int64
}

func (c *clock) monotonic() time.Duration {
	// Go's runtime takes a reading of zero for a broken clock.
	return time.Hour + time.Since(c.started) + time.Duration(c.ahead.Load())
}

func (c *clock) wall() time.Time { return time.Now().Add(time.Duration(c.ahead.Load())) }
