// Package testserver runs PostgreSQL, Redis and stand-ins for Stripe for tests. They
// listen on loopback, stop when the test ends, and die with the test process.
//
// A server that is not installed skips the test, or fails it when CI=true.
package testserver

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

const (
	startTimeout = time.Minute
	probeTimeout = 2 * time.Second
	pollInterval = 10 * time.Millisecond
)

// tether becomes the server, and leaves behind a shell that signals it if
// standard input closes without a line. That happens however the test process dies.
const tether = `signal=$1; shift
exec 3<&0 </dev/null
(read -r _ <&3 || kill -s "$signal" $$) >/dev/null 2>&1 &
exec "$@" 3<&-`

// command says how to run a server.
type command struct {
	args []string
	dir  string
	// user is nil for the current one.
	user *syscall.Credential
	// orphanSignal names the signal that ends the server when the test process is gone.
	orphanSignal string
}

// process is one life of a server.
type process struct {
	cmd    *exec.Cmd
	output bytes.Buffer
	// exited closes once the server and all its children are gone.
	exited chan struct{}
}

// start runs the server and waits until ready accepts it.
func (c command) start(tb testing.TB, ready func(context.Context) error) *process {
	tb.Helper()
	p := &process{exited: make(chan struct{})}
	p.cmd = exec.Command("/bin/sh", append([]string{"-c", tether, "tether", c.orphanSignal}, c.args...)...)
	p.cmd.Dir = c.dir
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Credential: c.user, Setpgid: true}
	p.cmd.Stdout, p.cmd.Stderr = &p.output, &p.output
	reader, writer, err := os.Pipe()
	must(tb, err)
	defer reader.Close()
	p.cmd.Stdin = reader
	must(tb, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // A killed server has no status worth reading.
		_, _ = io.WriteString(writer, "\n")
		writer.Close()
		close(p.exited)
	}()

	if err := poll(p.exited, ready); err != nil {
		p.stop(syscall.SIGKILL)
		tb.Fatalf("%s did not start: %v\n%s", c.args[0], err, &p.output)
	}
	return p
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) stop(signal syscall.Signal) {
	_ = p.cmd.Process.Signal(signal) // It fails only when the server has already gone.
	<-p.exited
}

// poll repeats a check until it passes, time runs out or abandon closes.
func poll(abandon <-chan struct{}, check func(context.Context) error) error {
	deadline := time.After(startTimeout)
	for {
		ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
		err := check(ctx)
		cancel()
		if err == nil {
			return nil
		}
		select {
		case <-abandon:
			return fmt.Errorf("it exited: %w", err)
		case <-deadline:
			return fmt.Errorf("after %v: %w", startTimeout, err)
		case <-time.After(pollInterval):
		}
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
