package dist

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"

	"github.com/allotproxy/allot/e2e/internal/child"
	"github.com/allotproxy/allot/e2e/internal/envoy"
	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/internal/testserver"
)

const controlPlaneManifests = "istio/control-plane.yaml"

// manifests gives the resources in a file under examples, by kind.
func manifests(t *testing.T, file string) map[string]envoy.Node {
	t.Helper()
	kinds := map[string]envoy.Node{}
	for decoder := yaml.NewDecoder(bytes.NewReader(read(t, harness.Path("examples"), file))); ; {
		var resource envoy.Node
		err := decoder.Decode(&resource)
		if errors.Is(err, io.EOF) {
			return kinds
		}
		harness.Must(t, err)
		kinds[fmt.Sprint(resource["kind"])] = resource
	}
}

// embedded reads YAML that a resource holds as a string.
func embedded(t *testing.T, owner envoy.Node, key string) (node envoy.Node) {
	t.Helper()
	harness.Must(t, yaml.Unmarshal(fmt.Append(nil, owner[key]), &node))
	return node
}

// dnsName is a Service's name in the cluster's DNS.
func dnsName(service envoy.Node) string {
	return fmt.Sprintf("%v.%v.svc.cluster.local", service.At("metadata")["name"], service.At("metadata")["namespace"])
}

func servicePort(service envoy.Node) string {
	return fmt.Sprint(service.At("spec").List("ports")[0]["port"])
}

// runDeployment runs the container's arguments as the kubelet would, and gives the address of the Service.
func runDeployment(t *testing.T, u *user, kinds map[string]envoy.Node) netip.AddrPort {
	t.Helper()
	template, service := kinds["Deployment"].At("spec", "template"), kinds["Service"].At("spec")
	harness.Must(t, harness.Equal("the Service's selector", fmt.Sprint(service["selector"]), fmt.Sprint(template.At("metadata")["labels"])))
	container := template.At("spec").Named("containers", "allot")
	port := container.Named("ports", fmt.Sprint(service.List("ports")[0]["targetPort"]))["containerPort"]
	mount := container.List("volumeMounts")[0]
	volume := template.At("spec").Named("volumes", fmt.Sprint(mount["name"]))
	harness.Must(t, harness.Equal("the mounted ConfigMap", volume.At("configMap")["name"], kinds["ConfigMap"].At("metadata")["name"]))
	for name, content := range kinds["ConfigMap"].At("data") {
		harness.Must(t, os.WriteFile(filepath.Join(u.dir, name), fmt.Append(nil, content), 0o600))
	}

	address := netip.MustParseAddrPort(fmt.Sprintf("127.0.0.1:%d", testserver.FreePort(t)))
	secret := map[string]string{
		"ALLOT_ADMIN_TOKEN": harness.AdminToken, "ALLOT_EDGE_TOKEN": harness.EdgeToken,
		"DATABASE_URL": testserver.Postgres(t).NewDatabase(t), "REDIS_URL": testserver.Redis(t).URL(),
	}
	pod := &user{t: t, dir: t.TempDir()}
	here := []string{fmt.Sprint(mount["mountPath"]), u.dir, fmt.Sprint("0.0.0.0:", port), address.String()}
	for _, variable := range container.List("env") {
		value := secret[fmt.Sprint(variable.At("valueFrom", "secretKeyRef")["key"])]
		pod.env = append(pod.env, fmt.Sprint(variable["name"], "=", value))
		here = append(here, fmt.Sprint("$(", variable["name"], ")"), value)
	}
	var args []string
	for _, arg := range container["args"].([]any) {
		args = append(args, strings.NewReplacer(here...).Replace(fmt.Sprint(arg)))
	}
	if !strings.Contains(strings.Join(args, " "), address.String()) {
		t.Fatalf("the container does not listen on its port, %v", port)
	}
	probe := fmt.Sprint("http://", address, container.At("readinessProbe", "httpGet")["path"])
	pod.start(func() error { return child.Healthy(t.Context(), probe) }, u.program, args...)
	for _, name := range []string{"startupProbe", "livenessProbe"} {
		harness.Must(t, child.Healthy(t.Context(), fmt.Sprint("http://", address, container.At(name, "httpGet")["path"])))
	}
	return address
}
