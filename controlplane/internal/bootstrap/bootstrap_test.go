package bootstrap

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v4"
)

var update = flag.Bool("update", false, "write envoy.yaml from the template")

func shipped() Config {
	loopback := func(port uint16) Socket { return Socket{Host: "127.0.0.1", Port: port} }
	return Config{
		Listen:       loopback(10000),
		Admin:        loopback(9901),
		Upstream:     Cluster{Sockets: []Socket{loopback(8080)}},
		ControlPlane: Cluster{Sockets: []Socket{loopback(7700)}},
		Wasm:         "bin/allot.wasm",
	}
}

func render(t *testing.T, config Config) string {
	t.Helper()
	text, err := config.Render()
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestShippedFileIsTheTemplatesOutput(t *testing.T) {
	const path = "../../../envoy.yaml"
	want := render(t, shipped())
	if *update {
		if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		t.Errorf("envoy.yaml differs from envoy.yaml.tmpl (%v): edit the template, then run this test with -update", err)
	}
}

func TestPathsStayText(t *testing.T) {
	line := regexp.MustCompile(`(?m)^ *local: .*$`)
	for _, path := range []string{
		"/etc/envoy/allot.wasm", "true", "1.5", "null", "a, b: {c} #d", "a\nadmin: {}", `C:\new "x" 'y'`, "{{.Wasm}}", "é\u2028\x1b😀", " a ",
	} {
		config := shipped()
		config.Wasm = path
		text := render(t, config)
		var code struct{ Local map[string]any }
		if err := yaml.Unmarshal([]byte(line.FindString(text)), &code); err != nil || len(code.Local) != 1 || code.Local["filename"] != path {
			t.Errorf("%q was read back as %q (%v)", path, code.Local, err)
		}
	}
}

func TestAddresses(t *testing.T) {
	for address, want := range map[string]struct {
		socket    Socket
		authority string
	}{
		"127.0.0.1:8080":          {Socket{"127.0.0.1", 8080}, ""},
		"http://127.0.0.1":        {Socket{"127.0.0.1", 80}, ""},
		"[0::1]:8080":             {Socket{"::1", 8080}, ""},
		"my_api:8080":             {Socket{"my_api", 8080}, ""},
		"HTTP://API.example.com/": {Socket{"api.example.com", 80}, "api.example.com"},
		"https://api.example.com": {Socket{"api.example.com", 443}, "api.example.com"},
		"https://api:8443":        {Socket{"api", 8443}, "api:8443"},
	} {
		got, err := parseReplica(address)
		if err != nil || !slices.Equal(got.Sockets, []Socket{want.socket}) || got.Authority != want.authority || got.TLS != strings.HasPrefix(address, "https") {
			t.Errorf("%s: got %+v (%v), want %+v", address, got, err, want)
		}
	}
}

func TestOlderEnvoysAreNotGivenWhatTheyReject(t *testing.T) {
	for version, want := range map[string]bool{"1.33": false, "v1.34.9": false, "1.35": true, "1.40.0": true} {
		config := shipped()
		var err error
		if config.Older, err = IsOlder(version); err != nil {
			t.Fatal(err)
		}
		text := render(t, config)
		for _, newer := range []string{"allow_on_headers_stop_iteration", `"hold_headers": true`, "%PATH"} {
			if strings.Contains(text, newer) != want {
				t.Errorf("for %s, having %s should be %t", version, newer, want)
			}
		}
	}
}

func TestBuffersFitMaxBody(t *testing.T) {
	for maxBody, want := range map[uint32]int{0: 16 << 20, 1 << 10: 1<<20 + 1<<10, 64 << 20: 65 << 20} {
		config := shipped()
		config.MaxBody = maxBody
		text := render(t, config)
		for _, setting := range []string{"per_connection_buffer_limit_bytes", "initial_stream_window_size"} {
			if line := fmt.Sprintf(" %s: %d\n", setting, want); !strings.Contains(text, line) {
				t.Errorf("for a max_body of %d, the file lacks%s", maxBody, line)
			}
		}
	}
}

func TestHTTP2ToTheControlPlaneOnlyWhereItIsSure(t *testing.T) {
	remote, other := Socket{"allot.example.com", 7700}, Socket{"192.0.2.1", 7700}
	for name, c := range map[string]struct {
		plane Cluster
		want  string
	}{
		"loopback":                {Cluster{Sockets: []Socket{{"localhost", 7700}}}, "explicit_http_config"},
		"replicas":                {Cluster{Sockets: []Socket{remote, other}}, "explicit_http_config"},
		"TLS":                     {Cluster{Sockets: []Socket{remote}, TLS: true}, "auto_config"},
		"perhaps a load balancer": {Cluster{Sockets: []Socket{remote}}, ""},
	} {
		config := shipped()
		config.ControlPlane = c.plane
		if got := regexp.MustCompile(`explicit_http_config|auto_config`).FindString(render(t, config)); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
