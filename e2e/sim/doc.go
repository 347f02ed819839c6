// Package sim runs the production filter core and control plane under a seeded
// clock and network, on one goroutine, so that one seed gives one history.
//
// A world (world.go) is the machinery: proxies and their workers, the network,
// the control plane, clients and an upstream. Directed tests script a world by
// hand. A trial (trial.go) lets a seed choose a fleet, a policy, traffic,
// changes and faults, then heals, requires convergence, and audits every
// decision against the eight promises (audit*.go). Credits are checked against
// a model of their own (wallet.go).
//
//	go test ./e2e/sim                                       # directed tests and a quick batch
//	go test ./e2e/sim -run TestSeeds -first 1 -seeds 10000  # a long batch
//	go test ./e2e/sim -run TestSeeds -seed 42 -v            # one seed, with its trace
//	go test ./e2e/sim -run TestBound -v                     # the exceptions, measured
//	go test ./e2e/sim -run '^$' -bench Fleet                # the load of 1,000 proxies
//
// PostgreSQL, Redis and replicas are not simulated: there is one control plane, on SQLite.
package sim
