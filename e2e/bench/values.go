package main

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"
)

const (
	// The first account floods and the second is a regular. Each of the rest calls at most once.
	flooder, regular = 1, 2
	bystanderPause   = 50 * time.Millisecond
	quietTime        = 10 * time.Second
)

// inventedValues has one account send a new value with every request, while other customers call as usual.
func inventedValues(ctx context.Context, o options) error {
	w := workload{name: "values", path: "/v1/users", accounts: 50_000, pick: "values"}
	o.duration = 5 * time.Second
	a, err := openArena(ctx, o, w, allot)
	if err != nil {
		return err
	}
	defer a.close()
	subject := a.named(allot)
	others := bystanders{url: "http://" + subject.proxy.Address + w.path, last: regular, accounts: w.accounts}
	if err := get(ctx, others.url, keyOf(regular)); err != nil {
		return err
	}
	quiet, err := others.during(ctx, func() error { time.Sleep(quietTime); return nil })
	if err != nil {
		return err
	}
	var sent, refused int64
	began := time.Now()
	flooded, err := others.during(ctx, func() error {
		return a.printMemory("Memory under values that never repeat", o.values, func(each func(int) error) error {
			for sent < int64(o.values) {
				s, err := a.load(ctx, subject, w)
				if err != nil || s.Requests == 0 || s.Failed > 0 {
					return cmp.Or(err, fmt.Errorf("%d requests were answered and %d failed", s.Requests, s.Failed))
				}
				// Skip the values of the requests that wrk hung up on, so that none is sent twice.
				subject.turns[w.accounts] += 2 * usualConnections
				sent, refused = sent+s.Requests, refused+s.Refused
				if err := each(int(sent)); err != nil {
					return err
				}
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	fmt.Printf("\nAccount %d sent %d values in %v, and %d were refused.\n", flooder, sent, time.Since(began).Round(time.Second), refused)
	fmt.Print("\n| Other customers | Calls by status | p50, ms | p99, ms |\n|---|---|--:|--:|\n")
	quiet.print("before the flood")
	flooded.print("during it")
	if failed := flooded.known.failed() + flooded.fresh.failed(); failed > 0 {
		return fmt.Errorf("%d calls of other customers were refused", failed)
	}
	return subject.checkLedger(ctx, w)
}

// bystanders are the customers who do not flood.
type bystanders struct {
	url            string
	last, accounts int
}

// experience is how the regular's calls went, and the first calls of keys that the proxy had not seen.
type experience struct{ known, fresh calls }

// during makes both kinds of call in turn, for as long as some work takes.
func (b *bystanders) during(ctx context.Context, work func() error) (e experience, err error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	for {
		if err == nil {
			err = e.known.add(ctx, b.url, keyOf(regular))
		}
		if b.last++; err == nil && b.last <= b.accounts {
			err = e.fresh.add(ctx, b.url, keyOf(b.last))
		}
		select {
		case workErr := <-done:
			return e, cmp.Or(workErr, err)
		case <-time.After(bystanderPause):
		}
	}
}

func (e experience) print(when string) {
	e.known.print("A known key, " + when)
	e.fresh.print("A fresh key's first call, " + when)
}

type calls struct {
	statuses map[int]int
	took     []time.Duration
}

func (c *calls) add(ctx context.Context, url, key string) error {
	start := time.Now()
	status, _, err := fetch(ctx, url, key)
	if c.took = append(c.took, time.Since(start)); c.statuses == nil {
		c.statuses = map[int]int{}
	}
	c.statuses[status]++
	return err
}

func (c *calls) failed() int { return len(c.took) - c.statuses[http.StatusOK] }

func (c *calls) print(name string) {
	slices.Sort(c.took)
	millis := func(percent int) float64 { return c.took[len(c.took)*percent/100].Seconds() * 1000 }
	fmt.Printf("| %s | %s | %.1f | %.1f |\n", name, fmt.Sprint(c.statuses)[len("map"):], millis(50), millis(99))
}
