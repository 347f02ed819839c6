package sim

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/allotproxy/allot/filter/core"
)

const subjectHeader = "x-account"

// script is what a client sends, and what it and the upstream then do.
type script struct {
	// target is a path, or a method and a path.
	target string
	// The caller is named by a key, or by a trusted header.
	key, subject string
	address      string
	// body arrives whole, in an event after the headers.
	body string

	// The upstream answers after wait, with a body that takes tail. The status defaults to 200.
	status     int
	cost       string // Its x-cost header.
	wait, tail time.Duration
	// patience is when the client goes away. Zero is never.
	patience time.Duration
}

// request is one run of a script, and its core.Stream.
type request struct {
	script
	id     int
	thread *thread
	filter *core.Request

	// The filter decided at some time from decidingAt to decidedAt. They differ when its thread stalled.
	arrivedAt, decidingAt, decidedAt time.Duration
	// answeredAt is when the filter had seen the upstream's headers, and endingAt when it began to see the end.
	answeredAt, endingAt, endedAt time.Duration

	parked, served, answered, completed bool
	// orphaned is true if its VM died first.
	orphaned bool
	decision string
	// upstreamHeaders are those that the filter set, in order.
	upstreamHeaders [][2]string

	// What the client got. The status is zero if that was nothing.
	gotStatus  int
	gotHeaders [][2]string
	gotBody    string
}

func (r *request) String() string {
	return fmt.Sprintf("request %d (%s on %v)", r.id, r.target, r.thread)
}

func (r *request) decided() bool { return r.decidedAt != forever }
func (r *request) ended() bool   { return r.endedAt != forever }

func (r *request) header(name string) string {
	for _, header := range r.gotHeaders {
		if strings.EqualFold(header[0], name) {
			return header[1]
		}
	}
	return ""
}

// send starts a request on a worker.
func (t *thread) send(s script) *request {
	w := t.proxy.w
	w.requests, w.running = w.requests+1, w.running+1
	r := &request{
		script: s, id: w.requests, thread: t, arrivedAt: w.now,
		decidingAt: forever, decidedAt: forever, answeredAt: forever, endingAt: forever, endedAt: forever,
	}
	if t.streams == nil {
		t.streams = map[int]*request{}
	}
	t.streams[r.id] = r
	r.event(func() {
		w.log("%v arrives", r)
		r.filter = t.worker.Open(r, core.StreamOptions{HoldHeaders: true, Annotate: true})
		action := r.filter.Headers(r.headers(), s.body == "")
		if action == core.Buffer {
			action = r.filter.Body(len(s.body), true)
		}
		if action == core.Continue {
			r.Resume()
		}
		r.parked = !r.decided()
	})
	if s.patience > 0 {
		w.after(s.patience, func() { r.event(r.close) })
	}
	return r
}

func (r *request) headers() [][2]string {
	method, target, found := strings.Cut(r.target, " ")
	if !found {
		method, target = http.MethodGet, method
	}
	headers := [][2]string{{":method", method}, {":path", target}}
	if r.key != "" {
		headers = append(headers, [2]string{"authorization", "Bearer " + r.key})
	}
	if r.subject != "" {
		headers = append(headers, [2]string{subjectHeader, r.subject})
	}
	return headers
}

// event ends as the plugin ends every event of a stream.
func (r *request) event(run func()) {
	r.thread.do(func() {
		if r.ended() {
			return
		}
		if run(); r.thread.worker.WantsFlush() {
			r.thread.worker.Flush()
		}
	})
}

func (r *request) decide() {
	w := r.thread.proxy.w
	if r.decided() || r.ended() {
		w.fail("%v was decided twice, or after its end", r)
	}
	r.decidingAt, r.decidedAt = r.thread.eventAt, w.now
}

func (r *request) upstreamAnswers() {
	w := r.thread.proxy.w
	r.gotStatus = cmp.Or(r.status, http.StatusOK)
	r.filter.ResponseHeaders(false)
	r.answered, r.answeredAt = true, w.now
	w.log("%v gets %d from the upstream, costing %q", r, r.gotStatus, r.cost)
	w.after(r.tail, func() { r.event(r.finish) })
}

func (r *request) finish() {
	r.endingAt, r.completed = r.thread.proxy.w.now, true
	r.filter.ResponseBody(0, true)
	r.close()
}

func (r *request) close() {
	r.endingAt = min(r.endingAt, r.thread.proxy.w.now)
	r.filter.Close()
	r.thread.proxy.w.log("%v ends", r)
	r.end()
}

func (r *request) orphan() {
	r.orphaned, r.endingAt = true, r.thread.proxy.w.now
	r.end()
}

func (r *request) end() {
	w := r.thread.proxy.w
	r.endedAt, r.filter, w.running = w.now, nil, w.running-1
	delete(r.thread.streams, r.id)
}

func (r *request) Resume() {
	r.decide()
	r.served = true
	r.thread.proxy.w.log("%v is forwarded: %s", r, r.decision)
	r.thread.proxy.w.after(r.wait, func() { r.event(r.upstreamAnswers) })
}

func (r *request) Reply(status int, headers [][2]string, body []byte, _ int) {
	r.decide()
	r.gotStatus, r.gotBody = status, string(body)
	for _, header := range headers {
		r.AddResponseHeader(header[0], header[1])
	}
	r.thread.proxy.w.log("%v is answered %d %s", r, status, r.gotBody)
	// Envoy shows a filter its own reply.
	r.event(func() {
		r.filter.ResponseHeaders(false)
		r.finish()
	})
}

func (r *request) SetRequestHeader(name, value string) {
	r.upstreamHeaders = append(r.upstreamHeaders, [2]string{strings.Clone(name), strings.Clone(value)})
}

func (r *request) SetResponseHeader(name, value string) {
	r.gotHeaders = slices.DeleteFunc(r.gotHeaders, func(header [2]string) bool { return header[0] == name })
	if value != "" {
		r.AddResponseHeader(name, value)
	}
}

func (r *request) AddResponseHeader(name, value string) {
	r.gotHeaders = append(r.gotHeaders, [2]string{strings.Clone(name), strings.Clone(value)})
}

func (r *request) ResponseHeaders() [][2]string {
	if r.cost == "" {
		return nil
	}
	return [][2]string{{"x-cost", r.cost}}
}

func (r *request) Annotate(_, _, decision string) { r.decision = decision }
func (r *request) Enter() bool                    { return !r.ended() }
func (r *request) Address() string                { return cmp.Or(r.address, "192.0.2.1") + ":40000" }
func (r *request) ResponseStatus() int            { return r.gotStatus }
func (*request) Claim(_, _ string) (string, bool) { return "", false }
func (r *request) RequestBody(int) []byte         { return []byte(r.body) }
func (*request) ResponseBody(int) []byte          { return nil }
