package envoy

import (
	"encoding/base64"
	"fmt"
	"slices"
)

const (
	typePrefix      = "type.googleapis.com/envoy."
	protocolOptions = "extensions.upstreams.http.v3.HttpProtocolOptions"
)

// Defaults takes out the settings that protect a filter: paths are not
// normalised, X-Forwarded-For is trusted, and the buffer limit is 1 MiB.
func Defaults(c *Config) {
	c.Manager().Remove("use_remote_address", "xff_num_trusted_hops", "normalize_path", "merge_slashes")
	c.Listener().Remove("per_connection_buffer_limit_bytes")
}

// Istio is what a gateway makes of a WasmPlugin.
func Istio(c *Config) {
	c.Listener().Remove("per_connection_buffer_limit_bytes")
	manager := c.Manager()
	manager.Remove("merge_slashes", "request_headers_timeout")
	manager["proxy_100_continue"] = true
	manager["stream_idle_timeout"] = "0s"
	c.Plugin().Remove("failure_policy")
	c.Plugin().At("vm_config").Remove("vm_id")
	WithoutHeldHeaders(c)
}

// WithoutHeldHeaders is for an Envoy that lacks allow_on_headers_stop_iteration.
func WithoutHeldHeaders(c *Config) {
	c.Plugin().Remove("allow_on_headers_stop_iteration")
	c.Settings["hold_headers"] = false
}

// Live lets Process.Update change the listener, the filter's configuration included.
func Live(c *Config) { c.Live = true }

// UseHTTP2 has Envoy speak HTTP/2 to a cluster.
func (c *Config) UseHTTP2(cluster string) {
	c.setProtocolOptions(cluster, "explicit_http_config", Node{"http2_protocol_options": Node{}})
}

// GRPCUpstream has Envoy speak to the upstream as the client does, so that gRPC gets HTTP/2.
func GRPCUpstream(c *Config) {
	c.setProtocolOptions("upstream", "use_downstream_protocol_config", Node{"http_protocol_options": Node{}, "http2_protocol_options": Node{}})
}

func (c *Config) setProtocolOptions(cluster, choice string, options Node) {
	c.Cluster(cluster)["typed_extension_protocol_options"] = Node{"envoy." + protocolOptions: Node{
		"@type": typePrefix + protocolOptions,
		choice:  options,
	}}
}

// ReplaceFilter puts another filter, or none, in Allot's place.
func (c *Config) ReplaceFilter(filter Node) {
	filters := []any{c.Manager().Named("http_filters", "envoy.filters.http.router")}
	if filter != nil {
		filters = slices.Insert(filters, 0, any(filter))
	}
	c.Manager()["http_filters"], c.Settings = filters, nil
}

// JWT puts jwt_authn before the filter. It verifies HS256 tokens, lets requests
// without a token by, and leaves the payload in metadata under Istio's key, "payload".
func JWT(issuer string, secret []byte) func(*Config) {
	keys := fmt.Sprintf(`{"keys": [{"kty": "oct", "alg": "HS256", "k": %q}]}`, base64.RawURLEncoding.EncodeToString(secret))
	filter := Node{"name": "envoy.filters.http.jwt_authn", "typed_config": Node{
		"@type": typePrefix + "extensions.filters.http.jwt_authn.v3.JwtAuthentication",
		"providers": Node{"issuer": Node{
			"issuer":              issuer,
			"local_jwks":          Node{"inline_string": keys},
			"payload_in_metadata": "payload",
		}},
		"rules": []Node{{
			"match":    Node{"prefix": "/"},
			"requires": Node{"requires_any": Node{"requirements": []Node{{"provider_name": "issuer"}, {"allow_missing": Node{}}}}},
		}},
	}}
	return func(c *Config) {
		c.Manager()["http_filters"] = slices.Insert(c.Manager()["http_filters"].([]any), 0, any(filter))
	}
}
