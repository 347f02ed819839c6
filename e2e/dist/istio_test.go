package dist

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	extensions "istio.io/api/extensions/v1alpha1"
	networking "istio.io/api/networking/v1alpha3"

	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/e2e/internal/proxy"
)

const (
	gatewayManifests  = "istio/wasmplugin.yaml"
	waypointManifests = "istio/waypoint.yaml"
)

// specOf uses protojson, which refuses unknown fields and values. The types' own UnmarshalJSON does not.
func specOf[Spec proto.Message](t *testing.T, resource envoy.Node, apiVersion string, spec Spec) Spec {
	t.Helper()
	harness.Must(t, harness.Equal("the API version", fmt.Sprint(resource["apiVersion"]), apiVersion))
	text, err := json.Marshal(resource["spec"])
	harness.Must(t, err)
	harness.Must(t, protojson.Unmarshal(text, spec))
	return spec
}

func wasmPlugin(t *testing.T, file string) (plugin *extensions.WasmPlugin, metadata envoy.Node) {
	t.Helper()
	resource := manifests(t, file)["WasmPlugin"]
	return specOf(t, resource, "extensions.istio.io/v1alpha1", &extensions.WasmPlugin{}), resource.At("metadata")
}

func envoyFilter(t *testing.T, file string) (filter *networking.EnvoyFilter, metadata envoy.Node) {
	t.Helper()
	resource := manifests(t, file)["EnvoyFilter"]
	return specOf(t, resource, "networking.istio.io/v1alpha3", &networking.EnvoyFilter{}), resource.At("metadata")
}

func TestIstioLeavesTheControlPlaneUnfiltered(t *testing.T) {
	deployment := manifests(t, controlPlaneManifests)["Deployment"]
	for _, file := range []string{gatewayManifests, waypointManifests} {
		_, metadata := wasmPlugin(t, file)
		if namespace := metadata["namespace"]; namespace == "istio-system" || namespace == deployment.At("metadata")["namespace"] {
			t.Errorf("%s: a WasmPlugin in %s can apply to the control plane", file, namespace)
		}
	}
	if plugin, _ := wasmPlugin(t, gatewayManifests); len(plugin.GetSelector().GetMatchLabels()) == 0 {
		t.Error("without a selector, the filter runs on every proxy of its namespace")
	}
}

func TestIstioResourcesNameTheControlPlane(t *testing.T) {
	service := manifests(t, controlPlaneManifests)["Service"]
	rule := specOf(t, manifests(t, "istio/destinationrule.yaml")["DestinationRule"], "networking.istio.io/v1", &networking.DestinationRule{})
	harness.Must(t, harness.Equal("the DestinationRule's host", rule.Host, dnsName(service)))
	for _, file := range []string{gatewayManifests, waypointManifests} {
		_, metadata := envoyFilter(t, file)
		harness.Must(t, harness.Equal("the service that "+file+" adds",
			fmt.Sprint(metadata.At("annotations")["envoyfilter.istio.io/referenced-services"]),
			fmt.Sprint(service.At("metadata")["namespace"], "/", dnsName(service))))
	}
}

// The waypoint needs no Envoy of its own here, since its filter is the gateway's.
func TestWaypointDiffersOnlyInHowItIsChosen(t *testing.T) {
	onWaypoint, _ := wasmPlugin(t, waypointManifests)
	onGateway, _ := wasmPlugin(t, gatewayManifests)
	filter, _ := envoyFilter(t, waypointManifests)
	if len(onWaypoint.TargetRefs) == 0 || len(filter.TargetRefs) == 0 {
		t.Fatal("a waypoint ignores a resource that has no targetRefs")
	}
	onWaypoint.TargetRefs, onGateway.Selector = nil, nil
	if !proto.Equal(onWaypoint, onGateway) {
		t.Errorf("the waypoint has\n%v\nbut the gateway has\n%v", onWaypoint, onGateway)
	}
	kinds := manifests(t, waypointManifests)
	harness.Must(t, harness.Equal("the EnvoyFilter's target", filter.TargetRefs[0].Name, fmt.Sprint(kinds["Gateway"].At("metadata")["name"])))
	container := embedded(t, kinds["ConfigMap"].At("data"), "deployment").At("spec", "template", "spec").Named("containers", "istio-proxy")
	harness.Must(t, harness.Equal("the token's variable", fmt.Sprint(container.List("env")[0]["name"]), onWaypoint.VmConfig.Env[0].Name))
}

// asIstioBuildsIt names the cluster after the Service, patches it as the EnvoyFilter
// does, and gives the filter nothing but what the WasmPlugin says.
func asIstioBuildsIt(t *testing.T, service envoy.Node) func(*envoy.Config) {
	t.Helper()
	plugin, metadata := wasmPlugin(t, gatewayManifests)
	settings, err := protojson.Marshal(plugin.PluginConfig)
	harness.Must(t, err)
	var fromHost []string
	for _, variable := range plugin.GetVmConfig().GetEnv() {
		harness.Must(t, harness.Equal("the source of "+variable.Name, variable.ValueFrom, extensions.EnvValueSource_HOST))
		fromHost = append(fromHost, variable.Name)
	}
	cluster := "outbound|" + servicePort(service) + "||" + dnsName(service)
	filter, _ := envoyFilter(t, gatewayManifests)
	patch := filter.ConfigPatches[0]
	patched := patch.Match.GetCluster()
	harness.Must(t, harness.Equal("the patched cluster", fmt.Sprintf("outbound|%d||%s", patched.PortNumber, patched.Service), cluster))
	return func(c *envoy.Config) {
		c.Cluster("allot").Remove("health_checks")
		maps.Copy(c.Cluster("allot"), patch.Patch.Value.AsMap())
		c.Cluster("allot")["name"], c.Settings = cluster, nil
		c.Plugin()["name"] = fmt.Sprint(metadata["namespace"], ".", metadata["name"])
		c.Plugin()["root_id"] = plugin.PluginName
		c.Plugin()["failure_policy"] = strings.Replace(plugin.FailStrategy.String(), "CLOSE", "CLOSED", 1)
		c.Plugin().At("configuration")["value"] = string(settings)
		c.Plugin().At("vm_config")["environment_variables"] = envoy.Node{"host_env_keys": fromHost}
	}
}

func TestIstioExampleMetersRequests(t *testing.T) {
	t.Parallel()
	// Istio 1.28 is built on Envoy 1.36.
	binary, kinds := oldEnvoy(t), manifests(t, controlPlaneManifests)
	u := newUser(t, harness.Build(t, "bin/allot"))
	plane := &harness.ControlPlane{Address: runDeployment(t, u, kinds)}
	u.env = append(u.env, "ALLOT_SERVER="+plane.URL())
	api := harness.StartAPI(t)
	gateway := harness.StartProxy(t, harness.ProxyOptions{
		Host: harness.Istio, Envoy: binary, Upstream: api.Address, Planes: []*harness.ControlPlane{plane},
		Edits: []func(*envoy.Config){asIstioBuildsIt(t, kinds["Service"])},
	})
	client := gateway.Client(harness.Account{ID: "acme"})
	u.meter(client)
	client.Want(t, http.StatusOK, "GET /health", "")
	harness.Must(t, harness.Equal("the requests served", api.Served("acme"), 3))
	process := gateway.Proxy.(proxy.Envoy).Process
	awaitStat(t, process, `cluster\.outbound.*\.health_check\.success`, isPositive)
	checkPrometheusNames(t, process)
}
