package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"
)

var crowd = workload{name: "crowd", path: "/v1/items", accounts: 100_000}

// loadUntil runs a workload until that many requests are answered, and calls back after each run.
func (a *arena) loadUntil(ctx context.Context, w workload, requests int, each func(done int) error) error {
	subject := a.named(allot)
	for done := 0; done < requests; {
		s, err := a.measure(ctx, subject, w)
		if err != nil {
			return err
		}
		done += int(s.Requests)
		if err := each(done); err != nil {
			return err
		}
	}
	return nil
}

// introduce has every account call once, in turn. First calls are measured apart.
func (a *arena) introduce(ctx context.Context, w workload) error {
	w.pick = "even"
	for _, c := range a.contenders {
		for done := 0; c.plane != nil && done < w.accounts; {
			s, err := a.measure(ctx, c, w)
			if err != nil {
				return err
			}
			done += int(s.Requests)
		}
	}
	return nil
}

// manyAccounts compares 100,000 accounts that call in turn with 1,000.
func manyAccounts(ctx context.Context, o options) error {
	o.duration *= 4
	a, err := openArena(ctx, o, crowd, allot)
	if err != nil {
		return err
	}
	defer a.close()
	if err := a.introduce(ctx, crowd); err != nil {
		return err
	}
	few := crowd
	few.accounts = 1000
	var samples [2][]sample
	for range o.rounds {
		for i, w := range []workload{few, crowd} {
			s, err := a.measure(ctx, a.contenders[0], w)
			if err != nil {
				return err
			}
			samples[i] = append(samples[i], s)
		}
	}
	fmt.Print("\n### Active accounts\n\n| Accounts | Requests/s | Of 1,000's | CPU, µs | Calls per 1,000 |\n|---|--:|--:|--:|--:|\n")
	for i, name := range []string{"1,000", "100,000"} {
		rate := figure(samples[i], sample.perSecond)
		fmt.Printf("| %s | %.0f | %.0f%% | %.1f | %.2f |\n", name, rate, 100*rate/figure(samples[0], sample.perSecond),
			figure(samples[i], sample.cpuMicros), figure(samples[i], sample.callsPerThousand))
	}
	return nil
}

func soak(ctx context.Context, o options) error {
	return watchMemory(ctx, o, crowd, o.soakRequests, "Memory with 100,000 accounts")
}

func strangers(ctx context.Context, o options) error {
	w := workload{name: "strangers", path: "/v1/guarded", accounts: 1, pick: "strangers", refused: true}
	return watchMemory(ctx, o, w, 1_000_000, "Memory under keys and addresses that never repeat")
}

// watchMemory prints Envoy's memory after each tenth of a long run.
func watchMemory(ctx context.Context, o options, w workload, requests int, title string) error {
	o.duration = 10 * time.Second
	a, err := openArena(ctx, o, w, allot)
	if err != nil {
		return err
	}
	defer a.close()
	return a.printMemory(title, requests, func(each func(int) error) error { return a.loadUntil(ctx, w, requests, each) })
}

// printMemory runs a load, which calls back with the requests that it has made so far.
func (a *arena) printMemory(title string, requests int, load func(each func(done int) error) error) error {
	fmt.Printf("\n### %s\n\n| Requests | A worker's Wasm memory, MiB | Envoy resident, MiB |\n|--:|--:|--:|\n", title)
	pid, shown := a.contenders[0].proxy.PID(), 0
	return load(func(done int) error {
		if done*10/requests == shown {
			return nil
		}
		shown = done * 10 / requests
		wasm, err := largestWasmMiB(pid)
		if err != nil {
			return err
		}
		resident, err := residentMiB(pid)
		fmt.Printf("| %d | %.1f | %.0f |\n", done, wasm, resident)
		return err
	})
}

// firstCall times the first and the second call of accounts that the proxy has not seen.
func firstCall(ctx context.Context, o options) error {
	const accounts = 500
	a, err := openArena(ctx, o, workload{name: "first", accounts: o.stored}, allot)
	if err != nil {
		return err
	}
	defer a.close()
	var took [2][]time.Duration
	for i := range accounts {
		for call := range took {
			start := time.Now()
			if err := get(ctx, "http://"+a.contenders[0].proxy.Address+"/v1/items", keyOf(1+i*(o.stored/accounts))); err != nil {
				return err
			}
			took[call] = append(took[call], time.Since(start))
		}
	}
	fmt.Printf("\n### An unseen account, of %d stored\n\n| Call | p50, ms | p99, ms |\n|---|--:|--:|\n", o.stored)
	for call, name := range []string{"First", "Second"} {
		slices.Sort(took[call])
		fmt.Printf("| %s | %.2f | %.2f |\n", name, took[call][accounts/2].Seconds()*1000, took[call][accounts*99/100].Seconds()*1000)
	}
	return nil
}

func get(ctx context.Context, url, key string) error {
	status, body, err := fetch(ctx, url, key)
	if err == nil && status != http.StatusOK {
		return fmt.Errorf("status %d: %s", status, body)
	}
	return err
}

func fetch(ctx context.Context, url, key string) (status int, body []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Authorization", "Bearer "+key)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	return response.StatusCode, body, err
}
