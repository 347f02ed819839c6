package main

import (
	"context"
	_ "embed"
	"fmt"
	"math"
	"slices"
	"strings"
)

const usualConnections = 32

// workload is the requests that wrk sends.
type workload struct {
	name, title string
	path        string
	accounts    int
	pick        string // See load.lua.
	bodyBytes   int
	workers     int
	refused     bool // Every request should be.
	mayRefuse   bool

	connections, pauseMS int
}

var hot = workload{name: "hot", title: "One hot account", path: "/v1/items", accounts: 1}

var workloads = []workload{
	hot,
	{name: "tail", title: "10,000 accounts with a long tail", path: "/v1/items", accounts: 10_000, pick: "tail"},
	{name: "body-2k", title: "A 2 KB priced body", path: "/v1/matrix", accounts: 1, bodyBytes: 2_000},
	{name: "body-100k", title: "A 100 KB priced body", path: "/v1/matrix", accounts: 1, bodyBytes: 100_000},
	// In turn, so that nearly every call finds its account's one token free, and must fetch it.
	{name: "slow-limit", title: "An exact limit of 1 a second", path: "/v1/slow", accounts: 10_000, mayRefuse: true},
	{name: "refused", title: "A flood of refused calls", path: "/v1/items", accounts: 1, refused: true},
	{name: "two-workers", title: "Two workers on one account", path: "/v1/items", accounts: 1, workers: 2},
}

var (
	//go:embed policy.yaml
	usualPolicy []byte
	//go:embed values.yaml
	valuesPolicy []byte
)

// policy keeps `by` out of the other workloads, so that their figures compare from release to release.
func (w workload) policy() []byte {
	if w.pick == "values" {
		return valuesPolicy
	}
	return usualPolicy
}

func (w workload) plan() string {
	if w.refused {
		return "spent"
	}
	return "large"
}

const point = `{"lat": 52.520008, "lon": 13.404954, "id": "p"}`

func points(bodyBytes int) int { return bodyBytes / len(point+", ") }

func matrixBody(size int) []byte {
	return fmt.Appendf(nil, `{"sources": [%s], "targets": [%s]}`, point, strings.Repeat(point+", ", points(size)-1)+point)
}

func (w workload) cost() int64 { return int64(max(points(w.bodyBytes), 1)) }

func (w workload) compare(ctx context.Context, o options) error {
	names := []string{alone, native, floor, allot, service}
	if w == hot {
		names = slices.Insert(names, 3, hostCalls)
	}
	a, err := openArena(ctx, o, w, names...)
	if err != nil {
		return err
	}
	defer a.close()
	if err := a.introduce(ctx, w); err != nil {
		return err
	}
	if err := a.rounds(ctx, w); err != nil {
		return err
	}
	a.report(w.title)
	a.reportRatios()
	chart.add(w, a)
	return nil
}

// halfLoad paces wrk to about half of what Envoy alone can take, and then to half
// of what it can take with Allot.
func halfLoad(ctx context.Context, o options) error {
	a, err := openArena(ctx, o, hot, alone, native, floor, allot, service)
	if err != nil {
		return err
	}
	defer a.close()
	if err := a.rounds(ctx, hot); err != nil {
		return err
	}
	full := map[string]float64{}
	for _, c := range a.contenders {
		full[c.name] = figure(c.samples, sample.perSecond)
	}
	for _, name := range []string{alone, allot} {
		paced := hot
		paced.pauseMS = 4
		// A request's own time is taken to be a millisecond or less.
		paced.connections = int(math.Ceil(full[name] / 2 * float64(paced.pauseMS+1) / 1000))
		if err := a.rounds(ctx, paced); err != nil {
			return err
		}
		a.report(fmt.Sprintf("Half of the %.0f requests a second that %s takes", full[name], name))
	}
	return nil
}
