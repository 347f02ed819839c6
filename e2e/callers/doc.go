// Package callers tests, on real Envoy, who is counted: keys in all their places, strangers, hosts, values and the whole API.
package callers
