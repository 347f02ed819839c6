// Package envoy runs a real Envoy on a configuration derived from the shipped
// envoy.yaml, so that what is tested is what users get.
package envoy

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"go.yaml.in/yaml/v4"
)

// Node is a mapping in Envoy's configuration.
type Node map[string]any

// At follows mapping keys. It panics on a key that envoy.yaml has lost.
func (n Node) At(keys ...string) Node {
	for _, key := range keys {
		n = asNode(n[key])
	}
	return n
}

// List gives the mappings in a sequence.
func (n Node) List(key string) (nodes []Node) {
	for _, item := range n[key].([]any) {
		nodes = append(nodes, asNode(item))
	}
	return nodes
}

// Named gives the mapping in a sequence that has a name.
func (n Node) Named(key, name string) Node {
	nodes := n.List(key)
	return nodes[slices.IndexFunc(nodes, func(node Node) bool { return node["name"] == name })]
}

// Has reports whether At would find its keys.
func (n Node) Has(keys ...string) bool {
	for _, key := range keys {
		if n[key] == nil {
			return false
		}
		n = asNode(n[key])
	}
	return true
}

// Remove puts keys back to Envoy's defaults.
func (n Node) Remove(keys ...string) {
	for _, key := range keys {
		delete(n, key)
	}
}

func asNode(value any) Node {
	if node, is := value.(Node); is {
		return node
	}
	return value.(map[string]any)
}

// Config is a bootstrap configuration in the shape of envoy.yaml.
type Config struct {
	Root Node
	// Settings is the filter's own configuration.
	Settings Node
	// Live serves the listener from a watched file, so that Update can change it.
	Live bool
}

// Wiring is what differs between one Envoy and the next.
type Wiring struct {
	NodeID string
	Wasm   string
	// A port of zero is any free one.
	Port, AdminPort int
	Upstream        netip.AddrPort
	ControlPlanes   []netip.AddrPort
}

// Load reads envoy.yaml and rewires it.
func Load(path string, wiring Wiring) (*Config, error) {
	source, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	config := &Config{}
	if err := yaml.Unmarshal(source, &config.Root); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	settings, _ := config.Plugin().At("configuration")["value"].(string)
	if err := json.Unmarshal([]byte(settings), &config.Settings); err != nil {
		return nil, fmt.Errorf("%s: the filter's configuration: %w", path, err)
	}
	config.Root.At("node")["id"] = wiring.NodeID
	config.Root.At("admin", "address", "socket_address")["port_value"] = wiring.AdminPort
	config.Listener().At("address", "socket_address")["port_value"] = wiring.Port
	config.SetWasm(wiring.Wasm)
	config.SetEndpoints("upstream", wiring.Upstream)
	config.SetEndpoints("allot", wiring.ControlPlanes...)
	return config, nil
}

// Listener is the one listener.
func (c *Config) Listener() Node { return c.Root.At("static_resources").List("listeners")[0] }

// Manager is the HTTP connection manager's configuration.
func (c *Config) Manager() Node {
	return c.Listener().List("filter_chains")[0].List("filters")[0].At("typed_config")
}

// Plugin is the Wasm filter's PluginConfig.
func (c *Config) Plugin() Node {
	return c.Manager().Named("http_filters", "allot").At("typed_config", "config")
}

// Cluster is "upstream" or "allot".
func (c *Config) Cluster(name string) Node {
	return c.Root.At("static_resources").Named("clusters", name)
}

// ProtocolOptions is a cluster's HttpProtocolOptions, or nil.
func (c *Config) ProtocolOptions(cluster string) Node {
	keys := []string{"typed_extension_protocol_options", "envoy." + protocolOptions}
	if !c.Cluster(cluster).Has(keys...) {
		return nil
	}
	return c.Cluster(cluster).At(keys...)
}

// SettingsJSON is the filter's configuration as the filter gets it.
func (c *Config) SettingsJSON() string {
	settings, _ := json.Marshal(c.Settings) // It holds only what JSON can.
	return string(settings)
}

// SetEndpoints replaces a cluster's addresses.
func (c *Config) SetEndpoints(cluster string, addresses ...netip.AddrPort) {
	endpoints := []any{}
	for _, address := range addresses {
		socket := Node{"address": address.Addr().String(), "port_value": address.Port()}
		endpoints = append(endpoints, Node{"endpoint": Node{"address": Node{"socket_address": socket}}})
	}
	c.Cluster(cluster).At("load_assignment").List("endpoints")[0]["lb_endpoints"] = endpoints
}

// Endpoints gives a cluster's addresses as host:port.
func (c *Config) Endpoints(cluster string) (addresses []string) {
	for _, endpoint := range c.Cluster(cluster).At("load_assignment").List("endpoints")[0].List("lb_endpoints") {
		addresses = append(addresses, hostPort(endpoint.At("endpoint")))
	}
	return addresses
}

// Address is the listener's host:port.
func (c *Config) Address() string { return hostPort(c.Listener()) }

// Wasm is the path of the module.
func (c *Config) Wasm() string {
	path, _ := c.Plugin().At("vm_config", "code", "local")["filename"].(string)
	return path
}

// SetWasm names another module.
func (c *Config) SetWasm(path string) { c.Plugin().At("vm_config", "code", "local")["filename"] = path }

func hostPort(owner Node) string {
	socket := owner.At("address", "socket_address")
	return fmt.Sprintf("%v:%v", socket["address"], socket["port_value"])
}
