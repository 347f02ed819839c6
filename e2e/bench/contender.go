package main

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/e2e/internal/envoy"
)

const (
	alone       = "Envoy alone"
	native      = "local_ratelimit"
	floor       = "empty Wasm filter"
	hostCalls   = "Allot's host calls alone"
	allot       = "Allot"
	service     = "rate-limit service"
	otherModule = "Allot with "
	envoyType   = "type.googleapis.com/envoy.extensions."
)

// contender is an Envoy with one filter, and the processes that decide for it.
type contender struct {
	name    string
	proxy   *envoy.Process
	helpers []int
	plane   *plane // Allot's only.
	samples []sample
	// starts is the CPU that Envoy took to start, in each life.
	starts []time.Duration

	upstream    *upstream
	connections int64         // That wrk has opened, and hung up, so far.
	turns       map[int]int64 // How far the runs have gone round each number of accounts.
}

// arena is the contenders of one workload.
type arena struct {
	options
	contenders []*contender
}

func openArena(ctx context.Context, o options, w workload, names ...string) (a *arena, err error) {
	a = &arena{options: o}
	if a.dir, err = os.MkdirTemp(o.dir, w.name); err != nil {
		return nil, err
	}
	for _, name := range names {
		if name == service && o.ratelimit == "" {
			continue
		}
		if err := a.enter(ctx, name, w); err != nil {
			a.close()
			return nil, err
		}
	}
	return a, nil
}

func (a *arena) close() {
	for _, c := range a.contenders {
		if c.proxy != nil {
			c.proxy.Kill()
		}
		if c.plane != nil {
			c.plane.stop()
		}
		c.upstream.Close()
	}
}

func (a *arena) enter(ctx context.Context, name string, w workload) error {
	api, err := startUpstream(w.response())
	if err != nil {
		return err
	}
	c := &contender{name: name, upstream: api, turns: map[int]int64{}}
	a.contenders = append(a.contenders, c)
	dir, err := os.MkdirTemp(a.dir, "contender")
	if err != nil {
		return err
	}
	upstream := netip.MustParseAddrPort(api.Addr().String())
	wiring := envoy.Wiring{NodeID: "bench", Wasm: "bin/floor.wasm", Upstream: upstream}
	if module, isOther := strings.CutPrefix(name, otherModule); isOther || name == allot {
		if !isOther {
			module = "bin/allot.wasm"
		}
		if c.plane, err = startPlane(ctx, dir, w); err != nil {
			return err
		}
		c.helpers, wiring.Wasm, wiring.ControlPlanes = []int{c.plane.PID()}, module, []netip.AddrPort{c.plane.address}
	}
	if wiring.Wasm, err = filepath.Abs(wiring.Wasm); err != nil {
		return err
	}
	config, err := envoy.Load("envoy.yaml", wiring)
	if err != nil {
		return err
	}
	// No contender writes an access log. Strangers come through one trusted hop.
	config.Manager().Remove("access_log")
	config.Manager()["xff_num_trusted_hops"] = 1
	config.Settings["access_log"] = false
	config.Listener()["per_connection_buffer_limit_bytes"] = 32 * mebibyte
	switch name {
	case alone:
		config.ReplaceFilter(nil)
	case hostCalls:
		config.Settings["host_calls"] = true
	case native:
		config.ReplaceFilter(localRateLimit(w))
	case service:
		err = a.callService(c, config, w)
	}
	if err != nil {
		return err
	}
	if c.proxy, err = envoy.Start(ctx, envoy.Launch{Binary: a.envoy, Dir: dir, EdgeToken: edgeToken, Workers: max(w.workers, 1)}, config); err != nil {
		return err
	}
	took, err := cpuTime([]int{c.proxy.PID()})
	c.starts = append(c.starts, took)
	return err
}

func localRateLimit(w workload) envoy.Node {
	always := envoy.Node{"default_value": envoy.Node{"numerator": 100}, "runtime_key": "always"}
	bucket := envoy.Node{"max_tokens": 1 << 30, "tokens_per_fill": 1 << 30, "fill_interval": "1s"}
	if w.refused {
		bucket = envoy.Node{"max_tokens": 1, "fill_interval": "3600s"}
	}
	return envoy.Node{"name": "local_ratelimit", "typed_config": envoy.Node{
		"@type":       envoyType + "filters.http.local_ratelimit.v3.LocalRateLimit",
		"stat_prefix": "bench", "token_bucket": bucket, "filter_enabled": always, "filter_enforced": always,
		"enable_x_ratelimit_headers": "DRAFT_VERSION_03",
	}}
}

// callService has Envoy ask the rate-limit service about each caller's key.
func (a *arena) callService(c *contender, config *envoy.Config, w workload) error {
	address, err := netip.ParseAddrPort(a.ratelimit)
	if err != nil || !address.Addr().IsLoopback() {
		return errors.New("-ratelimit needs a loopback address and port, such as 127.0.0.1:8081")
	}
	for text := range strings.SplitSeq(a.ratelimitPIDs, ",") {
		pid, err := strconv.Atoi(text)
		if err != nil {
			return errors.New("-ratelimit needs -ratelimit-pids, to count the service's CPU")
		}
		c.helpers = append(c.helpers, pid)
	}
	descriptor := "allowed"
	if w.refused {
		descriptor = "refused"
	}
	config.SetEndpoints("allot", address)
	config.UseHTTP2("allot")
	config.Cluster("allot").Remove("health_checks") // The service has no /healthz on this port.
	config.Manager().At("route_config").List("virtual_hosts")[0]["rate_limits"] = []envoy.Node{{"actions": []envoy.Node{
		{"request_headers": envoy.Node{"header_name": "authorization", "descriptor_key": descriptor}},
	}}}
	config.ReplaceFilter(envoy.Node{"name": "ratelimit", "typed_config": envoy.Node{
		"@type":  envoyType + "filters.http.ratelimit.v3.RateLimit",
		"domain": "bench", "timeout": "1s", "failure_mode_deny": true, "enable_x_ratelimit_headers": "DRAFT_VERSION_03",
		"rate_limit_service": envoy.Node{
			"transport_api_version": "V3",
			"grpc_service":          envoy.Node{"envoy_grpc": envoy.Node{"cluster_name": "allot"}},
		},
	}})
	return nil
}
