package dist

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/e2e/internal/proxy"
	"github.com/allotproxy/allot/internal/testserver"
)

// addedCluster is the control plane's, which the EnvoyProxy adds to the bootstrap.
func addedCluster(t *testing.T) envoy.Node {
	t.Helper()
	bootstrap := manifests(t, "envoy-gateway/gateway.yaml")["EnvoyProxy"].At("spec", "bootstrap")
	return embedded(t, bootstrap, "value").At("static_resources").Named("clusters", "allot")
}

// So what the example's run shows of sick replicas holds for `allot envoy` too.
func TestEnvoyGatewayHasTheGeneratedCluster(t *testing.T) {
	shipped, err := envoy.Load(harness.Path("envoy.yaml"), envoy.Wiring{})
	harness.Must(t, err)
	added, generated := addedCluster(t), shipped.Cluster("allot")
	service, plane := manifests(t, "envoy-gateway/replicas.yaml")["Service"], manifests(t, controlPlaneManifests)["Service"]
	socket := added.At("load_assignment").List("endpoints")[0].List("lb_endpoints")[0].At("endpoint", "address", "socket_address")
	harness.Must(t, harness.Equal("the cluster's address",
		fmt.Sprint(socket["address"], ":", socket["port_value"]), net.JoinHostPort(dnsName(service), servicePort(service))))
	for _, key := range []string{"selector", "ports"} {
		harness.Must(t, harness.Equal("the replicas' "+key, fmt.Sprint(service.At("spec")[key]), fmt.Sprint(plane.At("spec")[key])))
	}
	added.Remove("type", "dns_lookup_family", "ignore_health_on_host_removal", "load_assignment")
	generated.Remove("load_assignment")
	if difference := cmp.Diff(generated, added); difference != "" {
		t.Errorf("the example's cluster differs from envoy.yaml's:\n%s", difference)
	}
}

func mebibytes(t *testing.T, owner envoy.Node, key string) int {
	t.Helper()
	count, err := strconv.Atoi(strings.TrimSuffix(fmt.Sprint(owner[key]), "Mi"))
	harness.Must(t, err)
	return count << 20
}

// asEnvoyGatewayBuildsIt follows what Envoy Gateway 1.9's translator makes of the example.
func asEnvoyGatewayBuildsIt(t *testing.T, replicas ...netip.AddrPort) func(*envoy.Config) {
	t.Helper()
	kinds := manifests(t, "envoy-gateway/filter.yaml")
	wasm, traffic := kinds["EnvoyExtensionPolicy"].At("spec").List("wasm")[0], kinds["ClientTrafficPolicy"].At("spec")
	settings, err := json.Marshal(wasm["config"])
	harness.Must(t, err)
	return func(c *envoy.Config) {
		cluster := c.Cluster("allot")
		clear(cluster)
		maps.Copy(cluster, addedCluster(t))
		c.SetEndpoints("allot", replicas...)

		c.Listener()["per_connection_buffer_limit_bytes"] = mebibytes(t, traffic.At("connection"), "bufferLimit")
		c.Manager()["http2_protocol_options"] = envoy.Node{
			"initial_stream_window_size":     mebibytes(t, traffic.At("http2"), "initialStreamWindowSize"),
			"initial_connection_window_size": mebibytes(t, traffic.At("http2"), "initialConnectionWindowSize"),
		}

		c.Plugin().Remove("failure_policy", "allow_on_headers_stop_iteration")
		c.Plugin().At("configuration")["value"], c.Settings = string(settings), nil
		c.Plugin().At("vm_config")["vm_id"] = "envoyextensionpolicy/api/allot/wasm/0"
		c.Plugin().At("vm_config")["environment_variables"] = envoy.Node{"host_env_keys": wasm.At("env")["hostKeys"]}
		// The filter is off, and each route turns it on.
		c.Manager().Named("http_filters", "allot")["disabled"] = true
		c.Manager().At("route_config").List("virtual_hosts")[0].List("routes")[0]["typed_per_filter_config"] = envoy.Node{
			"allot": envoy.Node{"@type": "type.googleapis.com/envoy.config.route.v3.FilterConfig", "config": envoy.Node{}},
		}
	}
}

func TestEnvoyGatewayExampleMetersRequests(t *testing.T) {
	t.Parallel()
	u := newUser(t, harness.Build(t, "bin/allot"))
	policy := filepath.Join(u.dir, "policy.yaml")
	source := fmt.Sprint(manifests(t, controlPlaneManifests)["ConfigMap"].At("data")["policy.yaml"])
	// Envoy Gateway's example has room for the default.
	harness.Must(t, os.WriteFile(policy, []byte(strings.Replace(source, "max_body: 512 KiB", "", 1)), 0o600))
	first := harness.StartControlPlane(t, harness.PlaneOptions{
		Policy: policy, Database: testserver.Postgres(t).NewDatabase(t), Redis: testserver.Redis(t).URL(), Process: true,
	})
	second := startAiling(t, first.Replica(t))
	u.env = append(u.env, "ALLOT_SERVER="+second.URL())
	gateway := harness.StartProxy(t, harness.ProxyOptions{
		Host: harness.Envoy, Workers: 1, Upstream: harness.StartAPI(t).Address, Planes: []*harness.ControlPlane{first},
		Edits: []func(*envoy.Config){asEnvoyGatewayBuildsIt(t, first.Address, second.front)},
	})
	client, process := gateway.Client(harness.Account{}), gateway.Proxy.(proxy.Envoy).Process
	u.meter(client)
	u.sendLargestBody(client, 1<<20)
	checkPrometheusNames(t, process)
	u.loseReplicas(client, process, first, second)
}
