package main

import (
	"bytes"
	"fmt"
	"math"
	"slices"
)

// named gives a contender, or nil if it is not taking part.
func (a *arena) named(name string) *contender {
	if i := slices.IndexFunc(a.contenders, func(c *contender) bool { return c.name == name }); i >= 0 {
		return a.contenders[i]
	}
	return nil
}

// eachRound gives, in order, a figure that compares runs of the same round.
func (a *arena) eachRound(of func(round int) float64) []float64 {
	values := make([]float64, len(a.contenders[0].samples))
	for round := range values {
		values[round] = of(round)
	}
	slices.Sort(values)
	return values
}

func (a *arena) overRounds(of func(round int) float64) float64 { return median(a.eachRound(of)) }

// interval gives the median over the rounds, and its 90% confidence interval by the sign test.
func (a *arena) interval(of func(round int) float64) string {
	values := a.eachRound(of)
	count := float64(len(values))
	outside := max(int((count-1.645*math.Sqrt(count)-1)/2), 0)
	return fmt.Sprintf("%.2f (%.2f to %.2f)", median(values), values[outside], values[len(values)-1-outside])
}

// added is how much more of something a contender took than Envoy alone, in one round.
func (a *arena) added(c *contender, of func(sample) float64, round int) float64 {
	return of(c.samples[round]) - of(a.named(alone).samples[round])
}

func (a *arena) medianAdded(c *contender, of func(sample) float64) float64 {
	return a.overRounds(func(round int) float64 { return a.added(c, of, round) })
}

func (a *arena) percentOf(c, other *contender) float64 {
	return a.overRounds(func(round int) float64 { return 100 * c.samples[round].perSecond() / other.samples[round].perSecond() })
}

// report prints a workload's table as Markdown.
func (a *arena) report(title string) {
	fmt.Printf("\n### %s\n\n| | Requests/s | Range | Of Envoy's | p50, ms | p99, ms | p99 added | CPU, µs | CPU added | Calls per 1,000 |\n", title)
	fmt.Println("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
	for _, c := range a.contenders {
		var rates []float64
		for _, s := range c.samples {
			rates = append(rates, s.perSecond())
		}
		fmt.Printf("| %s | %.0f | %.0f–%.0f | %.0f%% | %.2f | %.2f | %.2f | %.1f | %.1f | %.2f |\n",
			c.name, median(rates), slices.Min(rates), slices.Max(rates), a.percentOf(c, a.named(alone)),
			figure(c.samples, sample.p50Millis), figure(c.samples, sample.p99Millis), a.medianAdded(c, sample.p99Millis),
			figure(c.samples, sample.cpuMicros), a.medianAdded(c, sample.cpuMicros), figure(c.samples, sample.callsPerThousand))
	}
}

// reportRatios prints the figures that have targets, for each build of the filter.
func (a *arena) reportRatios() {
	fmt.Print("\n| | Envoy's CPU, of Envoy's alone | CPU added, of the service's | CPU, of Allot's | Longest call, ms | CPU at start, s |\n|---|--:|--:|--:|--:|--:|\n")
	for _, c := range a.contenders {
		against := func(name string, of func(*contender, int) float64) string {
			other := a.named(name)
			if other == nil || other == c {
				return ""
			}
			return a.interval(func(round int) float64 { return of(c, round) / of(other, round) })
		}
		fmt.Printf("| %s | %s | %s | %s | %.1f | %.2f |\n", c.name,
			against(alone, func(c *contender, round int) float64 { return c.samples[round].envoyMicros() }),
			against(service, func(c *contender, round int) float64 { return a.added(c, sample.cpuMicros, round) }),
			against(allot, func(c *contender, round int) float64 { return c.samples[round].cpuMicros() }),
			figure(c.samples, sample.longestMillis), median(c.starts).Seconds())
	}
}

// barChart shows the CPU that each contender adds, a group of bars to a workload.
type barChart struct{ bars []bar }

type bar struct {
	workload, contender string
	micros              float64
}

var chart barChart

func (b *barChart) add(w workload, a *arena) {
	for _, c := range a.contenders {
		if c.name == floor || c.name == allot || c.name == service {
			b.bars = append(b.bars, bar{w.title, c.name, a.medianAdded(c, sample.cpuMicros)})
		}
	}
}

func (b *barChart) svg() []byte {
	const left, span, row = 360, 320, 18
	colours := map[string]string{floor: "#9aa4b2", allot: "#1f6feb", service: "#d4762c"}
	longest := 1.0
	for _, each := range b.bars {
		longest = max(longest, each.micros)
	}
	var body bytes.Buffer
	y := 30
	for i, each := range b.bars {
		if i == 0 || each.workload != b.bars[i-1].workload {
			y += row / 2
			fmt.Fprintf(&body, `<text x="12" y="%d" font-weight="bold">%s</text>`+"\n", y+12, each.workload)
		}
		width := span * max(each.micros, 0) / longest
		fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text><rect x="%d" y="%d" width="%.0f" height="14" fill="%s"/><text x="%.0f" y="%d">%.0f</text>`+"\n",
			left-8, y+12, each.contender, left, y+1, width, colours[each.contender], left+width+6, y+12, each.micros)
		y += row
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="740" height="%d" font-family="sans-serif" font-size="12" fill="#1f2328">
<rect width="100%%" height="100%%" fill="#fff"/>
<text x="12" y="20" font-size="14">CPU added to Envoy's own, in µs a request, over all processes. Less is better.</text>
%s</svg>
`, y+12, body.Bytes())
}
