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
	// bodyBytes is the size of the request's body, which is a matrix of points unless it is a prompt.
	bodyBytes int
	prompt    bool
	// uploadBytes is the size of one more prompt, which another client sends during each run.
	uploadBytes int
	// stream is the upstream's answer, if that is server-sent events.
	stream    stream
	workers   int
	refused   bool // Every request should be.
	mayRefuse bool

	connections, pauseMS int
}

var hot = workload{name: "hot", title: "One hot account", path: "/v1/items", accounts: 1}

var workloads = []workload{
	hot,
	{name: "tail", title: "10,000 accounts with a long tail", path: "/v1/items", accounts: 10_000, pick: "tail"},
	{name: "body-2k", title: "A 2 KB priced body", path: "/v1/matrix", accounts: 1, bodyBytes: 2_000},
	{name: "body-100k", title: "A 100 KB priced body", path: "/v1/matrix", accounts: 1, bodyBytes: 100_000},
	{name: "prompt", title: "A 100 KB prompt", path: "/v1/prompt", accounts: 1, bodyBytes: 100_000, prompt: true},
	{name: "upload", title: "Small calls beside a 20 MB prompt", path: "/v1/items", accounts: 1, uploadBytes: 20_000_000, connections: 4},
	{name: "stream", title: "500 events in one piece", path: "/v1/chat", accounts: 1, stream: inOnePiece},
	{name: "stream-chunks", title: "500 events, each a chunk", path: "/v1/chat", accounts: 1, stream: inChunks},
	{name: "stream-estimated", title: "500 events, with an estimate", path: "/v1/estimated", accounts: 1, stream: inOnePiece},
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
	//go:embed streams.yaml
	streamsPolicy []byte
)

// policy keeps newer features out of the other workloads, so that the first release's filter can run them.
func (w workload) policy() []byte {
	switch {
	case w.pick == "values":
		return valuesPolicy
	case w.stream != noStream:
		return streamsPolicy
	}
	return usualPolicy
}

func (w workload) plan() string {
	if w.refused {
		return "spent"
	}
	return "large"
}

func (w workload) compare(ctx context.Context, o options) error {
	names := []string{alone, native, floor, allot, service}
	switch {
	case o.brief:
		names = []string{alone, allot, service}
	case w == hot:
		names = slices.Insert(names, 3, hostCalls)
	}
	for module := range strings.FieldsFuncSeq(o.modules, func(c rune) bool { return c == ',' }) {
		names = append(names, otherModule+module)
	}
	// Two processes of one program can differ by more than two programs do, so no one life decides.
	all, err := w.live(ctx, o, names)
	for life := 1; life < o.lives && err == nil; life++ {
		var next *arena
		if next, err = w.live(ctx, o, names); err == nil {
			for i, c := range all.contenders {
				c.samples, c.starts = append(c.samples, next.contenders[i].samples...), append(c.starts, next.contenders[i].starts...)
			}
		}
	}
	if err != nil {
		return err
	}
	all.report(w.title)
	all.reportRatios()
	chart.add(w, all)
	return nil
}

// live runs a workload's rounds on fresh processes, and ends them.
func (w workload) live(ctx context.Context, o options, names []string) (*arena, error) {
	a, err := openArena(ctx, o, w, names...)
	if err != nil {
		return nil, err
	}
	defer a.close()
	if err := a.introduce(ctx, w); err != nil {
		return nil, err
	}
	return a, a.rounds(ctx, w)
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
