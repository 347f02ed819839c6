package main

import (
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"
)

//go:embed load.lua
var script []byte

// sample is one run of wrk against one contender.
type sample struct {
	Requests, Microseconds int64
	Refused, Failed        int64
	P50, P99, Longest      int64
	cpu, envoyCPU          time.Duration
	calls                  int64 // To Allot's control plane.
}

func (s sample) perSecond() float64 { return float64(s.Requests) * 1e6 / float64(s.Microseconds) }

func (s sample) cpuMicros() float64 { return float64(s.cpu.Microseconds()) / float64(s.Requests) }

func (s sample) envoyMicros() float64 {
	return float64(s.envoyCPU.Microseconds()) / float64(s.Requests)
}

func (s sample) p50Millis() float64 { return float64(s.P50) / 1000 }

func (s sample) p99Millis() float64 { return float64(s.P99) / 1000 }

func (s sample) longestMillis() float64 { return float64(s.Longest) / 1000 }

func (s sample) callsPerThousand() float64 { return 1000 * float64(s.calls) / float64(s.Requests) }

func median[T cmp.Ordered](values []T) T { return slices.Sorted(slices.Values(values))[len(values)/2] }

// figure is the median of something over a contender's runs.
func figure(samples []sample, of func(sample) float64) float64 {
	values := make([]float64, len(samples))
	for i, s := range samples {
		values[i] = of(s)
	}
	return median(values)
}

// measure runs a workload once. For Allot it then waits for the ledger to equal
// what was served, so the CPU that settling takes is counted too.
func (a *arena) measure(ctx context.Context, c *contender, w workload) (sample, error) {
	before, err := c.read(ctx)
	if err != nil {
		return sample{}, err
	}
	var uploads errgroup.Group
	if w.uploadBytes > 0 {
		uploads.Go(func() error { return upload(ctx, c, w.uploadBytes, a.duration/3) })
	}
	s, err := a.load(ctx, c, w)
	err = cmp.Or(uploads.Wait(), err)
	if err == nil && c.plane != nil {
		err = c.checkLedger(ctx, w)
	}
	if err != nil {
		return sample{}, fmt.Errorf("%s: %w", c.name, err)
	}
	after, err := c.read(ctx)
	s.cpu, s.envoyCPU, s.calls = after.cpu-before.cpu, after.envoyCPU-before.envoyCPU, after.calls-before.calls
	limits := c.name != alone && c.name != floor
	switch {
	case s.Requests == 0 || s.Failed > 0:
		return s, fmt.Errorf("%s: %d requests were answered and %d failed", c.name, s.Requests, s.Failed)
	case after.estimated > c.connections:
		return s, fmt.Errorf("%s estimated the cost of %d calls, which is more than wrk hung up on", c.name, after.estimated)
	case w.refused && limits && s.Refused < s.Requests-1, !w.refused && s.Refused > 0 && !w.mayRefuse:
		return s, fmt.Errorf("%s refused %d of %d requests", c.name, s.Refused, s.Requests)
	}
	return s, err
}

func (a *arena) load(ctx context.Context, c *contender, w workload) (s sample, err error) {
	scriptFile, bodyFile := filepath.Join(a.dir, "load.lua"), ""
	text := script
	if w.pauseMS > 0 {
		// wrk paces only a script that has this function when it is first read.
		text = append([]byte("function delay() return 1 end\n"), script...)
	}
	if err := os.WriteFile(scriptFile, text, 0o600); err != nil {
		return s, err
	}
	if w.bodyBytes > 0 {
		bodyFile = filepath.Join(a.dir, "body.json")
		if err := os.WriteFile(bodyFile, w.body(), 0o600); err != nil {
			return s, err
		}
	}
	connections := cmp.Or(w.connections, usualConnections)
	c.connections += int64(connections)
	output, err := exec.CommandContext(ctx, "wrk",
		"--threads", "1", "--connections", strconv.Itoa(connections),
		"--duration", strconv.Itoa(int(a.duration.Seconds())), "--timeout", "10", "--script", scriptFile, "http://"+c.proxy.Address,
		"--", w.path, cmp.Or(w.pick, "even"), strconv.Itoa(w.accounts), bodyFile, strconv.Itoa(w.pauseMS), strconv.FormatInt(c.turns[w.accounts], 10),
	).CombinedOutput()
	if err != nil {
		return s, fmt.Errorf("wrk: %w: %s", err, output)
	}
	err = json.Unmarshal(output[bytes.LastIndexByte(output, '{'):], &s)
	c.turns[w.accounts] += s.Requests
	return s, err
}

// reading is a contender's running totals.
type reading struct {
	cpu, envoyCPU                    time.Duration
	routed, served, calls, estimated int64
}

func (c *contender) read(ctx context.Context) (reading, error) {
	const routed, calls, estimated = "http.api.rq_total", "wasmcustom.allot.control_plane_calls", "wasmcustom.allot.estimated"
	stats, err := c.proxy.Stats(ctx, "("+routed+"|"+calls+"|"+estimated+")$")
	if err != nil {
		return reading{}, err
	}
	r := reading{routed: int64(stats[routed]), calls: int64(stats[calls]), estimated: int64(stats[estimated]), served: c.upstream.served.Load()}
	if r.envoyCPU, err = cpuTime([]int{c.proxy.PID()}); err != nil {
		return r, err
	}
	helpers, err := cpuTime(c.helpers)
	r.cpu = r.envoyCPU + helpers
	return r, err
}

// checkLedger requires the ledger to equal the requests that the filter let
// through to Envoy's router. The upstream may count fewer by those that wrk hung up on.
func (c *contender) checkLedger(ctx context.Context, w workload) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		now, err := c.read(ctx)
		if err != nil {
			return err
		}
		billed, err := c.plane.billed(ctx)
		if err != nil {
			return err
		}
		unserved := now.routed - now.served
		if billed == now.routed*w.cost() && unserved >= 0 && unserved <= c.connections {
			return nil
		}
		select {
		case <-time.After(250 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("the ledger has %d units for %d requests of %d each, and %d of them missed the upstream",
				billed, now.routed, w.cost(), unserved)
		}
	}
}

// rounds warms every contender up, then runs them in turn, so that a slow spell
// of the machine falls on all alike.
func (a *arena) rounds(ctx context.Context, w workload) error {
	for round := range a.options.rounds + 1 {
		for _, c := range a.contenders {
			s, err := a.measure(ctx, c, w)
			if err != nil {
				return err
			}
			if c.samples = append(c.samples, s); round == 0 {
				c.samples = nil
			}
		}
	}
	return nil
}
