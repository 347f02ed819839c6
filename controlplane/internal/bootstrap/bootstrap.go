// Package bootstrap writes what Envoy needs to run Allot: the filter, and a
// configuration that loads it. The envoy.yaml at the root of the repository is
// this package's output for the default addresses.
package bootstrap

import (
	"bytes"
	_ "embed"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"text/template"
	"unicode/utf8"
)

// Minor versions of Envoy 1.
const (
	oldestEnvoy        = 33
	firstToHoldHeaders = 35
)

// Config is what differs between one Envoy configuration and the next.
type Config struct {
	Listen, Admin          Socket
	Upstream, ControlPlane Cluster
	// Wasm is where Envoy will find the filter.
	Wasm string
	// Older does without allow_on_headers_stop_iteration, which Envoy 1.33 and 1.34
	// reject, and the access log's %PATH%, which 1.33 does.
	Older bool
	// MaxBody is the policy's max_body in bytes, or zero if the policy is not known.
	MaxBody uint32
}

//go:embed envoy.yaml.tmpl
var source string

// Render gives the configuration as commented YAML.
func (c Config) Render() ([]byte, error) {
	if err := c.checkPorts(); err != nil {
		return nil, err
	}
	for _, path := range []string{c.Wasm, c.Upstream.CAFile, c.ControlPlane.CAFile} {
		if !utf8.ValidString(path) {
			return nil, fmt.Errorf("the path %q is not UTF-8, so Envoy's configuration cannot name it", path)
		}
	}
	page, err := template.New("envoy.yaml").Funcs(template.FuncMap{"scalar": scalar, "isAbs": filepath.IsAbs}).Parse(source)
	if err != nil {
		return nil, err
	}
	var text bytes.Buffer
	err = page.Execute(&text, c)
	return text.Bytes(), err
}

func (c Config) checkPorts() error {
	if c.Listen.receives(c.Admin) || c.Admin.receives(c.Listen) {
		return fmt.Errorf("port %d cannot serve both callers and Envoy's admin interface", c.Listen.Port)
	}
	for _, cluster := range []Cluster{c.Upstream, c.ControlPlane} {
		for _, socket := range cluster.Sockets {
			if c.Listen.receives(socket) || c.Admin.receives(socket) {
				return fmt.Errorf("%s is where Envoy itself would listen: move one of the two", socket)
			}
		}
	}
	return nil
}

// plain is an IPv4 address, or a name or path that YAML can take for nothing but text.
var plain = regexp.MustCompile(`^(\d+(\.\d+){3}|/?[a-z][\w-]*([./][\w-]+)+)$`)

// scalar writes text as a YAML string. Every escape that Go makes of UTF-8 is YAML's too.
func scalar(text string) string {
	if plain.MatchString(text) {
		return text
	}
	return strconv.Quote(text)
}

var envoyVersion = regexp.MustCompile(`^v?1\.(\d{1,3})(\.\d+)?$`)

// IsOlder reports whether a version of Envoy needs Config.Older.
func IsOlder(version string) (bool, error) {
	match := envoyVersion.FindStringSubmatch(version)
	if match == nil {
		return false, fmt.Errorf("%q is not a version such as 1.34 or 1.34.2", version)
	}
	minor, _ := strconv.Atoi(match[1]) // It is three digits at most.
	if minor < oldestEnvoy {
		return false, fmt.Errorf("the filter needs Envoy 1.%d or later, not %s", oldestEnvoy, version)
	}
	return minor < firstToHoldHeaders, nil
}
