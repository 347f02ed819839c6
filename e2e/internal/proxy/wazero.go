package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/wasmhost"
)

// CacheDir is where, under the repository's root, compiled modules are kept.
const CacheDir = ".tools/cache/wazero"

// Wazero is the filter in the wazero host, within this process. Of Envoy's
// configuration it follows the addresses, the upstream's protocol, the buffer limit and the plugin.
type Wazero struct {
	Host *wasmhost.Host

	config  *envoy.Config
	address string
	server  *http.Server
	exited  chan struct{}
	failure error
}

// StartWazero returns once the host takes connections. It ignores launch.Binary.
func StartWazero(ctx context.Context, launch envoy.Launch, config *envoy.Config, cacheDir string) (Proxy, error) {
	module, moduleErr := os.ReadFile(config.Wasm())
	log, logErr := os.Create(filepath.Join(launch.Dir, envoy.LogFile))
	accessLog, accessLogErr := os.Create(filepath.Join(launch.Dir, envoy.AccessLogFile))
	closeLogs := func() error { return errors.Join(log.Close(), accessLog.Close()) }
	if err := errors.Join(moduleErr, logErr, accessLogErr); err != nil {
		_ = closeLogs() // The first error is the one that matters.
		return nil, err
	}
	bufferLimit, _ := config.Listener()["per_connection_buffer_limit_bytes"].(int)
	nodeID, _ := config.Root.At("node")["id"].(string)
	logger := slog.New(slog.NewTextHandler(log, nil))
	host, err := wasmhost.Start(ctx, wasmhost.Config{
		Module:           module,
		CacheDir:         cacheDir,
		Plugin:           config.SettingsJSON(),
		Env:              map[string]string{"ALLOT_EDGE_TOKEN": launch.EdgeToken},
		NodeID:           nodeID,
		Upstream:         config.Endpoints("upstream")[0],
		UpstreamProtocol: protocolOf(config.ProtocolOptions("upstream")),
		Clusters:         map[string][]string{"allot": config.Endpoints("allot")},
		Workers:          launch.Workers,
		BufferLimit:      bufferLimit,
		StopIteration:    config.Plugin()["allow_on_headers_stop_iteration"] == true,
		Logger:           logger,
		AccessLog:        accessLog,
	})
	if err != nil {
		return nil, errors.Join(err, closeLogs())
	}
	listener, err := net.Listen("tcp", config.Address())
	if err != nil {
		return nil, errors.Join(err, host.Close(), closeLogs())
	}

	server := &http.Server{Handler: host, Protocols: &http.Protocols{}, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	w := &Wazero{Host: host, config: config, address: listener.Addr().String(), server: server, exited: make(chan struct{})}
	go func() {
		w.failure = errors.Join(server.Serve(listener), host.Close(), closeLogs())
		close(w.exited)
	}()
	return w, nil
}

func protocolOf(options envoy.Node) wasmhost.Protocol {
	switch {
	case options.Has("explicit_http_config", "http2_protocol_options"):
		return wasmhost.HTTP2
	case options.Has("use_downstream_protocol_config"):
		return wasmhost.DownstreamProtocol
	}
	return wasmhost.HTTP1
}

// URL implements Proxy.
func (w *Wazero) URL() string { return "http://" + w.address }

// Update implements Proxy. Only an edit of the filter's settings has an effect.
func (w *Wazero) Update(_ context.Context, edit func(*envoy.Config)) error {
	edit(w.config)
	return w.Host.Configure(w.config.SettingsJSON())
}

// Metrics implements Proxy.
func (w *Wazero) Metrics(context.Context) (map[string]uint64, error) { return w.Host.Metrics(), nil }

// Exited implements Proxy.
func (w *Wazero) Exited() <-chan struct{} { return w.exited }

// Failure implements Proxy.
func (w *Wazero) Failure() error { return w.failure }

// Kill implements Proxy.
func (w *Wazero) Kill() {
	w.server.Close()
	<-w.exited
}
