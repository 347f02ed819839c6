// Command stepped is a control plane whose clock and background work wait for its caller.
// POST /step?now=TIME sets the clock, and does one pass of the work.
//
// The tests build this file in the release's source too, so it may use only what the release has.
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"net/http"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/allotproxy/allot/controlplane/server"
)

// clock is a flag.Value, in RFC 3339.
type clock struct{ us atomic.Int64 }

func (c *clock) Now() time.Time { return time.UnixMicro(c.us.Load()).UTC() }
func (c *clock) String() string { return c.Now().Format(time.RFC3339) }

func (c *clock) Set(text string) error {
	now, err := time.Parse(time.RFC3339, text)
	if err == nil {
		c.us.Store(now.UnixMicro())
	}
	return err
}

func main() {
	var now clock
	options := server.Options{Now: now.Now}
	flag.Var(&now, "now", "the time at the start")
	flag.StringVar(&options.PolicyFile, "policy", "", "the policy file")
	flag.StringVar(&options.Database, "db", "", "the database")
	flag.StringVar(&options.AdminToken, "admin-token", "", "the admin token")
	flag.StringVar(&options.EdgeToken, "edge-token", "", "the proxies' token")
	flag.StringVar(&options.WebhookURL, "webhook-url", "", "where webhooks go")
	flag.StringVar(&options.WebhookSecret, "webhook-secret", "", "what signs them")
	address := flag.String("listen", "", "the address to serve on")
	flag.Parse()
	if err := serve(*address, options, &now); err != nil {
		log.Fatal(err)
	}
}

func serve(address string, options server.Options, now *clock) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	plane, err := server.Open(ctx, options)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("/", plane.Handler())
	mux.HandleFunc("POST /step", func(w http.ResponseWriter, r *http.Request) {
		if err := errors.Join(now.Set(r.FormValue("now")), plane.Step(r.Context())); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	failed := make(chan error, 1)
	go func() { failed <- http.ListenAndServe(address, mux) }()
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	return errors.Join(err, plane.Close())
}
