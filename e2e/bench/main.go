// Bench measures Allot on real Envoy, under wrk, beside what it competes with.
// docs/performance.md has the method and the current results. It needs Linux.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

type options struct {
	envoy         string
	rounds, lives int
	modules       string
	brief         bool
	duration      time.Duration
	ratelimit     string
	ratelimitPIDs string
	soakRequests  int
	stored        int
	values        int
	chart         string
	dir           string
}

// part is a piece of the benchmark that can run alone.
type part struct {
	name  string
	run   func(context.Context, options) error
	usual bool
}

func parts() (all []part) {
	for _, w := range workloads {
		all = append(all, part{w.name, w.compare, true})
	}
	return append(all,
		part{"half-load", halfLoad, true},
		part{"accounts", manyAccounts, true},
		part{"first-call", firstCall, false},
		part{"soak", soak, false},
		part{"strangers", strangers, false},
		part{"values", inventedValues, false},
	)
}

func main() {
	var o options
	var names []string
	for _, p := range parts() {
		names = append(names, p.name)
	}
	flag.StringVar(&o.envoy, "envoy", ".tools/bin/envoy", "the Envoy binary")
	flag.IntVar(&o.rounds, "rounds", 11, "how often each contender runs; the median counts")
	flag.IntVar(&o.lives, "lives", 1, "how often a workload's rounds are repeated with fresh processes")
	flag.StringVar(&o.modules, "modules", "", "other builds of the filter to compare, as `files` with commas")
	flag.BoolVar(&o.brief, "brief", false, "leave out the contenders that no target needs")
	flag.DurationVar(&o.duration, "duration", time.Second, "the length of one run, in whole seconds")
	flag.StringVar(&o.ratelimit, "ratelimit", "", "the loopback gRPC `address` of a running rate-limit service")
	flag.StringVar(&o.ratelimitPIDs, "ratelimit-pids", "", "the process ids of that service and its store, with commas")
	flag.IntVar(&o.soakRequests, "soak-requests", 10_000_000, "the requests of the soak")
	flag.IntVar(&o.stored, "stored", 1_000_000, "the accounts stored for first-call")
	flag.IntVar(&o.values, "values", 1_000_000, "the distinct values that one account sends")
	flag.StringVar(&o.chart, "chart", "", "write the `file` of an SVG chart of the CPU added")
	only := flag.String("only", "", "the parts to run, with commas: "+strings.Join(names, ", ")+" (the last four run only when named)")
	flag.Parse()
	if err := run(o, strings.FieldsFunc(*only, func(c rune) bool { return c == ',' }), names); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(o options, only, names []string) (err error) {
	for _, name := range only {
		if !slices.Contains(names, name) {
			return fmt.Errorf("no part is called %q", name)
		}
	}
	if o.rounds < 1 || o.lives < 1 || o.duration < time.Second {
		return errors.New("it takes at least one round of one second")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if o.dir, err = os.MkdirTemp("", "allot-bench-"); err != nil {
		return err
	}
	defer os.RemoveAll(o.dir)
	for _, p := range parts() {
		if slices.Contains(only, p.name) || len(only) == 0 && p.usual {
			if err := p.run(ctx, o); err != nil {
				return fmt.Errorf("%s: %w", p.name, err)
			}
		}
	}
	if o.chart != "" {
		return os.WriteFile(o.chart, chart.svg(), 0o644)
	}
	return nil
}
