package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/e2e/internal/child"
	"github.com/allotproxy/allot/e2e/internal/demoapi"
	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/proxy"
)

// The ports of envoy.yaml.
const (
	proxyPort      = 10000
	upstreamPort   = 8080
	planePort      = 7700
	envoyAdminPort = 9901
)

const (
	allotCommand = "bin/allot"
	account      = "demo"
	startTimeout = 3 * time.Minute
)

// system is the demo's running parts. Each is nil until it has started.
type system struct {
	options
	dir                   string
	adminToken, edgeToken string
	planeAddress          netip.AddrPort

	api   *http.Server
	plane *child.Process
	proxy proxy.Proxy
}

func (s *system) start(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	s.adminToken = cmp.Or(os.Getenv("ALLOT_ADMIN_TOKEN"), rand.Text())
	s.edgeToken = cmp.Or(os.Getenv("ALLOT_EDGE_TOKEN"), rand.Text())
	if err := os.MkdirAll(s.state, 0o700); err != nil {
		return err
	}
	if s.dir, err = os.MkdirTemp(s.state, time.Now().Format("20060102-150405-")); err != nil {
		return err
	}
	fmt.Printf("Starting %s on %s.\n", s.policy, s.host)

	listener, err := s.listen(upstreamPort)
	if err != nil {
		return err
	}
	s.api = &http.Server{Handler: &demoapi.API{}, Protocols: &http.Protocols{}}
	s.api.Protocols.SetHTTP1(true)
	s.api.Protocols.SetUnencryptedHTTP2(true)
	go s.api.Serve(listener) //nolint:errcheck // It ends only when closed.

	if err := s.startPlane(ctx); err != nil {
		return err
	}
	if err := s.startProxy(ctx, addressOf(listener)); err != nil {
		return err
	}
	return proxy.AwaitReady(ctx, s.proxy)
}

var servingLine = regexp.MustCompile(`msg=serving url=http://(\S+) `)

func (s *system) startPlane(ctx context.Context) (err error) {
	listen, log := "127.0.0.1:"+strconv.Itoa(s.portOrAny(planePort)), filepath.Join(s.dir, "allot.log")
	command := exec.Command(allotCommand, "serve", "--policy", s.policy, "--db", filepath.Join(s.dir, "allot.db"), "--listen", listen)
	command.Env = s.environment()
	if s.plane, err = child.Start(command, log); err != nil {
		return err
	}
	return s.plane.Await(ctx, func() (err error) {
		if s.planeAddress, err = servedAddress(log); err != nil {
			return err
		}
		return child.Healthy(ctx, s.planeURL()+"/healthz")
	})
}

// servedAddress reads from the control plane's log where it listens.
func servedAddress(log string) (netip.AddrPort, error) {
	text, err := os.ReadFile(log)
	if err != nil {
		return netip.AddrPort{}, err
	}
	match := servingLine.FindSubmatch(text)
	if match == nil {
		return netip.AddrPort{}, fmt.Errorf("%s names no address", log)
	}
	return netip.ParseAddrPort(string(match[1]))
}

func (s *system) startProxy(ctx context.Context, upstream netip.AddrPort) error {
	config, err := envoy.Load("envoy.yaml", envoy.Wiring{
		NodeID:        "demo",
		Wasm:          "bin/allot.wasm",
		Port:          s.portOrAny(proxyPort),
		AdminPort:     s.portOrAny(envoyAdminPort),
		Upstream:      upstream,
		ControlPlanes: []netip.AddrPort{s.planeAddress},
	})
	if err != nil {
		return err
	}
	envoy.GRPCUpstream(config)
	launch := envoy.Launch{Binary: s.envoy, Dir: s.dir, EdgeToken: s.edgeToken}
	if s.host == "wazero" {
		s.proxy, err = proxy.StartWazero(ctx, launch, config, proxy.CacheDir)
	} else if s.proxy, err = proxy.StartEnvoy(ctx, launch, config); err != nil {
		return fmt.Errorf("%w\n\nThe demo needs Envoy 1.35 or later, with Wasm. `make run HOST=wazero` needs none", err)
	}
	return err
}

// stop ends the proxy first, so that it does not complain of the others.
func (s *system) stop() {
	if s.proxy != nil {
		s.proxy.Kill()
	}
	if s.plane != nil {
		s.plane.Stop()
	}
	if s.api != nil {
		s.api.Close()
	}
}

func (s *system) createCustomer(ctx context.Context, sample sample) (key string, err error) {
	if _, err := s.allot(ctx, "account", "create", account, "--plan", sample.Plan); err != nil {
		return "", err
	}
	return s.allot(ctx, append([]string{"key", "create", account}, sample.Key...)...)
}

func (s *system) allot(ctx context.Context, args ...string) (string, error) {
	var complaints strings.Builder
	command := exec.CommandContext(ctx, allotCommand, args...)
	command.Env, command.Stderr = append(s.environment(), "ALLOT_SERVER="+s.planeURL()), &complaints
	output, err := command.Output()
	if err != nil {
		return "", fmt.Errorf("allot %s: %w\n%s", strings.Join(args, " "), err, &complaints)
	}
	return strings.TrimSpace(string(output)), nil
}

func (s *system) planeURL() string { return "http://" + s.planeAddress.String() }

func (s *system) environment() []string {
	// A demo must bill nobody, whatever key its user has exported.
	return append(os.Environ(), "ALLOT_ADMIN_TOKEN="+s.adminToken, "ALLOT_EDGE_TOKEN="+s.edgeToken, "ALLOT_STRIPE_KEY=")
}

// listen takes the usual port, or any if that is taken.
func (s *system) listen(usual int) (net.Listener, error) {
	if !s.anyPorts {
		if listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(usual)); err == nil {
			return listener, nil
		}
	}
	return net.Listen("tcp", "127.0.0.1:0")
}

// portOrAny gives the usual port, or else zero, which has the server pick one.
func (s *system) portOrAny(usual int) int {
	listener, err := s.listen(usual)
	if err != nil {
		return 0
	}
	defer listener.Close()
	if int(addressOf(listener).Port()) != usual {
		return 0
	}
	return usual
}

func addressOf(listener net.Listener) netip.AddrPort {
	return netip.MustParseAddrPort(listener.Addr().String())
}
