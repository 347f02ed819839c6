// Package callers tests, on real Envoy, who is counted and what stops them: keys in all their places,
// strangers, hosts, values, the whole API, credits and ceilings.
package callers
