package wasmhost

import (
	"context"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// stream is one request and its response. The thread's lock guards it.
type stream struct {
	host *Host
	root *root
	id   uint32
	// changed wakes the goroutines that move the stream's bytes.
	changed sync.Cond

	peer, protocol string
	started        time.Time
	filterState    map[string]string
	// flags is response.flags. Only those that blame the upstream are set.
	flags uint64

	request, response flow
	// replied is set by a local reply, after which the upstream is not heard.
	replied        bool
	cancelUpstream context.CancelFunc
}

func newStream(root *root, r *http.Request, cancelUpstream context.CancelFunc) *stream {
	s := &stream{
		host:           root.vm.host,
		root:           root,
		peer:           r.RemoteAddr,
		protocol:       r.Proto,
		started:        time.Now(),
		filterState:    map[string]string{},
		cancelUpstream: cancelUpstream,
	}
	s.changed.L = &root.vm.thread.mu
	s.request = flow{stream: s, callbacks: "proxy_on_request_", overflow: s.refuser(http.StatusRequestEntityTooLarge, "Payload Too Large")}
	s.response = flow{stream: s, callbacks: "proxy_on_response_", overflow: s.refuser(http.StatusInternalServerError, "Internal Server Error")}
	s.id = root.vm.register(scope{root, s})
	root.streams++
	root.vm.call(s.id, "proxy_on_context_create", uint64(root.id))
	return s
}

func (s *stream) refuser(status int, body string) func() {
	return func() { s.reply(localReply{status: status, body: body, grpcStatus: -1}) }
}

// when waits for a condition, then works, both under the thread's lock.
func (s *stream) when(ready func() bool, work func()) {
	s.changed.L.Lock()
	defer s.changed.L.Unlock()
	for !ready() {
		s.changed.Wait()
	}
	work()
}

func (s *stream) do(work func()) { s.root.vm.thread.do(work) }

// status is zero until the response's headers have passed the filter.
func (s *stream) status() int {
	if !s.response.passed.headers {
		return 0
	}
	status, _ := strconv.Atoi(s.response.headers.get(":status"))
	return status
}

// reply answers in the upstream's place. The filter sees the reply unless it
// has already seen a response begin; once the client has, it can only be reset.
func (s *stream) reply(reply localReply) {
	if s.response.abandoned || s.response.passed.headers {
		s.reset()
		return
	}
	s.replied, s.request.abandoned = true, true
	s.cancelUpstream()
	s.changed.Broadcast()

	list, body := reply.httpHeaders(), []byte(reply.body)
	if isGRPC(s.request.headers.get("content-type")) {
		list, body = reply.grpcHeaders(), nil
	} else if s.request.headers.get(":method") == http.MethodHead {
		body = nil
	}
	if s.response.headers != nil || s.root.vm.fault != nil {
		s.response.headers, s.response.trailers, s.response.abandoned = list, nil, true
		s.response.passed = passed{headers: true, headersOnly: len(body) == 0, body: body, ended: true}
		return
	}
	s.response.onHeaders(list, len(body) == 0)
	if len(body) > 0 {
		s.response.onData(body, true)
	}
}

// fail is what a request gets from a VM that has trapped.
func (s *stream) fail() {
	if !s.response.abandoned {
		s.refuser(http.StatusServiceUnavailable, "")()
	}
}

// reset stops both directions where they are.
func (s *stream) reset() {
	s.request.abandoned, s.response.abandoned = true, true
	s.cancelUpstream()
	s.changed.Broadcast()
}

// finish ends the stream's context, in Envoy's order and not the ABI's.
func (s *stream) finish() {
	s.reset()
	vm := s.root.vm
	s.request.visibleHeaders, s.response.visibleHeaders = &s.request.headers, &s.response.headers
	vm.call(s.id, "proxy_on_log")
	s.request.hide()
	s.response.hide()
	s.host.logAccess(s)
	vm.call(s.id, "proxy_on_done")
	vm.call(s.id, "proxy_on_delete")
	delete(vm.contexts, s.id)
	s.root.streams--
	s.root.retireIfIdle()
}
