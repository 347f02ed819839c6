package stripe_test

import (
	"context"
	"encoding/json"
	"log"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/internal/stripetest"
	"github.com/allotproxy/allot/controlplane/server"
)

// childVariable makes the test binary a control plane, which a test can kill.
const childVariable = "ALLOT_TEST_PLANE"

type childOptions struct{ PolicyFile, Database, StripeURL string }

func TestMain(m *testing.M) {
	if encoded := os.Getenv(childVariable); encoded != "" {
		log.Fatal("the control plane was not killed: ", serveAsChild(encoded))
	}
	m.Run()
}

func serveAsChild(encoded string) error {
	var given childOptions
	if err := json.Unmarshal([]byte(encoded), &given); err != nil {
		return err
	}
	// It must end by itself if the test has gone.
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	plane, err := server.Open(ctx, server.Options{
		PolicyFile: given.PolicyFile, Database: given.Database, AdminToken: "admin", EdgeToken: "edge",
		StripeKey: stripetest.Key, StripeURL: given.StripeURL, Now: func() time.Time { return planetest.Time(endOfJanuary) },
	})
	if err != nil {
		return err
	}
	return plane.Run(ctx)
}

func killedBeforeTheRecord(s *seller) {
	s.Use("acme", "110")
	planetest.Check(s.t, s.Close())
	s.SetTime(endOfJanuary)

	arrived, release := s.stripe.HoldNextAnswer(items)
	var output strings.Builder
	child := exec.CommandContext(s.t.Context(), planetest.Must(os.Executable()))
	options := planetest.Must(json.Marshal(childOptions{s.Options.PolicyFile, s.Options.Database, s.Options.StripeURL}))
	child.Env, child.Stderr = append(os.Environ(), childVariable+"="+string(options)), &output
	planetest.Check(s.t, child.Start())
	exited := make(chan error, 1)
	go func() { exited <- child.Wait() }()
	select {
	case <-arrived:
	case err := <-exited:
		s.t.Fatalf("%v: %s", err, &output)
	}
	planetest.Check(s.t, child.Process.Signal(syscall.SIGKILL))
	planetest.Same(s.t, "how it ended", (<-exited).Error(), "signal: killed")
	release(answer{Status: http.StatusOK})

	s.Plane = s.Replica()
	s.billed("40 eur")
	planetest.Same(s.t, "our record after the crash", s.only().Items[0].State, "pending")
	s.stripe.ForgetKeys()
	s.workAfter(48 * time.Hour)
	s.is("sent", "")
	s.billed("40 eur")
	planetest.Same(s.t, "the item's id", s.only().Items[0].StripeItemId, s.stripe.List(items, s.customer)[0].ID)
}
