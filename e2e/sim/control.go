package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"time"

	"connectrpc.com/connect"

	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	adminToken = "simulated-admin-token"
	edgeToken  = "simulated-edge-token"
	// Upkeep runs less often than in production, because it would be most of a seed's cost.
	stepInterval = 4 * time.Second
)

// controlPlane is the production server, called without a socket.
type controlPlane struct {
	w         *world
	directory string
	random    *rand.ChaCha8
	server    *server.Server // Nil while it is down.
	admin     adminv1connect.AdminServiceClient
	billing   adminv1connect.BillingServiceClient
	crashes   []time.Duration

	// watches are the long polls that wait for news.
	watches []*message
	probing bool

	// stepped is told of each pass of background work.
	stepped func()
	// around wraps the work that a real control plane would do, to measure it.
	around func(work func())
}

func (c *controlPlane) install(w *world) {
	// Commits are synced, which takes no time in memory.
	directory, err := os.MkdirTemp("/dev/shm", "allot-sim")
	if err != nil {
		directory, err = os.MkdirTemp("", "allot-sim")
	}
	w.must(err)
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], w.seed)
	*c = controlPlane{w: w, directory: directory, random: rand.NewChaCha8(seed), around: func(work func()) { work() }}
	c.admin = adminv1connect.NewAdminServiceClient(c, "http://control", connect.WithAcceptCompression("gzip", nil, nil))
	c.billing = adminv1connect.NewBillingServiceClient(c, "http://control", connect.WithAcceptCompression("gzip", nil, nil))
	w.must(os.WriteFile(c.policyFile(), []byte(w.policy), 0o600))
	c.start()
	c.keepStepping()
}

func (c *controlPlane) remove() {
	if c.up() {
		_ = c.server.Close()
	}
	_ = os.RemoveAll(c.directory)
}

func (c *controlPlane) policyFile() string { return filepath.Join(c.directory, "policy.yaml") }

func (c *controlPlane) up() bool { return c.server != nil }

func (c *controlPlane) start() {
	w, database := c.w, ":memory:"
	if w.durable {
		database = filepath.Join(c.directory, "ledger.db")
	}
	w.log("control plane starts")
	started, err := server.Open(context.Background(), server.Options{
		PolicyFile: c.policyFile(), Database: database, AdminToken: adminToken, EdgeToken: edgeToken,
		Now: func() time.Time { return w.wall(w.now) }, Random: c.random, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		c.remove()
		w.fail("start the control plane: %v", err)
	}
	c.server = started
}

// crash loses all but what was committed. To a proxy, a crash between a commit
// and its answer is a lost answer, which the network provides.
func (c *controlPlane) crash() {
	c.w.log("control plane crashes")
	c.w.must(c.server.Close())
	c.server, c.crashes = nil, append(c.crashes, c.w.now)
	for _, m := range c.watches {
		c.w.network.reset(m)
	}
	c.watches = nil
}

func (c *controlPlane) keepStepping() {
	c.w.after(stepInterval, func() {
		if c.up() {
			c.step()
		}
		c.keepStepping()
	})
}

func (c *controlPlane) step() {
	c.around(func() { c.w.must(c.server.Step(context.Background())) })
	if c.stepped != nil {
		c.stepped()
	}
	c.mayHaveNews()
}

// publish edits the policy file, and has the control plane notice.
func (c *controlPlane) publish(policy string) {
	c.w.must(os.WriteFile(c.policyFile(), []byte(policy), 0o600))
	c.step()
}

// Do carries the admin client's calls.
func (c *controlPlane) Do(request *http.Request) (*http.Response, error) {
	defer c.mayHaveNews()
	return c.serve(request, adminToken).Result(), nil
}

func (c *controlPlane) serve(request *http.Request, token string) *httptest.ResponseRecorder {
	request.Header.Set("Authorization", "Bearer "+token)
	recorder := httptest.NewRecorder()
	c.server.Handler().ServeHTTP(recorder, request)
	return recorder
}

type wireMessage interface {
	MarshalVT() ([]byte, error)
	UnmarshalVT([]byte) error
}

// post makes an edge call. With a sound database, none that a proxy makes may fail.
func (c *controlPlane) post(m *message, request, response wireMessage) {
	body, err := request.MarshalVT()
	c.w.must(err)
	call, err := http.NewRequest(http.MethodPost, m.path, bytes.NewReader(body))
	c.w.must(err)
	call.Header.Set("Content-Type", "application/proto")
	answer := c.serve(call, edgeToken)
	if answer.Code != http.StatusOK {
		c.w.fail("%v got %d: %s", m, answer.Code, answer.Body)
	}
	c.w.must(response.UnmarshalVT(answer.Body.Bytes()))
	m.from.proxy.heardAt = c.w.now
}

func (c *controlPlane) sync(m *message, request *edgev1.SyncRequest) *edgev1.SyncResponse {
	response := &edgev1.SyncResponse{}
	c.around(func() { c.post(m, request, response) })
	c.w.counts["syncs"]++
	c.w.counts["batches"] += len(request.Batches)
	c.mayHaveNews()
	return response
}

// watch holds a long poll. The server is asked without a wait, since it would wait in real time.
func (c *controlPlane) watch(m *message) {
	c.w.counts["watches"]++
	m.arrivedAt = c.w.now
	if c.answerWatch(m, m.wait == 0) {
		return
	}
	c.watches = append(c.watches, m)
	c.w.after(m.wait, func() {
		c.release(func(held *message) bool { return held == m && c.answerWatch(m, true) })
	})
}

func (c *controlPlane) poll(m *message) (news *edgev1.WatchResponse, fresh bool) {
	news = &edgev1.WatchResponse{}
	c.post(m, m.watch, news)
	return news, news.Policy != nil || news.Cursor != m.watch.Cursor
}

func (c *controlPlane) answerWatch(m *message, waitIsOver bool) (answered bool) {
	var news *edgev1.WatchResponse
	c.around(func() { news, answered = c.poll(m) })
	if answered = answered || waitIsOver; answered {
		news.WaitedUs = (c.w.now - m.arrivedAt).Microseconds()
		c.w.network.answer(m, news)
	}
	return answered
}

func (c *controlPlane) release(answered func(*message) bool) {
	kept := c.watches[:0]
	for _, m := range c.watches {
		if !answered(m) {
			kept = append(kept, m)
		}
	}
	c.watches = kept
}

// mayHaveNews wakes the long polls if the feed has grown. They are all at its
// head, so one can look for all: the latest, whose proxy was heard from anyway.
func (c *controlPlane) mayHaveNews() {
	if c.probing {
		return
	}
	c.probing = true
	c.w.after(between(c.w, 0, 10*time.Millisecond), func() {
		c.probing = false
		c.release(func(m *message) bool { return m.ended || m.from.dead })
		if len(c.watches) == 0 {
			return
		}
		latest := c.watches[len(c.watches)-1]
		news, fresh := c.poll(latest)
		c.release(func(m *message) bool {
			return (fresh || m.watch.Cursor != news.Cursor) && c.answerWatch(m, false)
		})
	})
}
