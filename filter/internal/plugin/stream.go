//go:build wasip1 && tinygo

package plugin

import (
	"fmt"

	"github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/types"

	"github.com/allotproxy/allot/filter/core"
	"github.com/allotproxy/allot/filter/internal/bridge"
)

// stopAllAndWatermark holds headers and applies back-pressure to the body. The
// SDK has no name for it; its Pause would let a large upload overflow the buffer.
const stopAllAndWatermark types.Action = 4

var actions = [...]types.Action{
	core.Continue: types.ActionContinue,
	core.Buffer:   types.ActionPause,
	core.Pause:    stopAllAndWatermark,
}

// stream is one HTTP request. Its events go to the core, which calls back the methods in access.go.
type stream struct {
	root    *root
	id      uint32
	request *core.Request // Nil if an earlier filter answered.
}

func (r *root) NewHttpContext(id uint32) types.HttpContext { //nolint:revive // The SDK names it.
	return &stream{root: r, id: id}
}

func (s *stream) OnHttpRequestHeaders(_ int, end bool) (action types.Action) { //nolint:revive // The SDK names it.
	defer s.leave(&action)
	s.root.host.active = s.root
	s.root.headers = bridge.RequestHeaders(s.root.headers[:0])
	worker := s.root.host.worker
	if worker.ExpectsRedirect() {
		if s.request = worker.Redirected(s, s.root.config.StreamOptions, s.root.headers); s.request != nil {
			return types.ActionContinue
		}
		s.root.headers = bridge.RequestHeaders(s.root.headers[:0]) // Other host calls have overwritten them.
	}
	s.request = worker.Open(s, s.root.config.StreamOptions)
	return actions[s.request.Headers(s.root.headers, end)]
}

func (s *stream) OnHttpRequestBody(size int, end bool) (action types.Action) { //nolint:revive // The SDK names it.
	defer s.leave(&action)
	if !s.enter() {
		return types.ActionContinue
	}
	return actions[s.request.Body(size, end)]
}

func (s *stream) OnHttpRequestTrailers(int) types.Action { //nolint:revive // The SDK names it.
	return s.OnHttpRequestBody(-1, true)
}

func (s *stream) OnHttpResponseHeaders(_ int, end bool) (action types.Action) { //nolint:revive // The SDK names it.
	defer s.leave(&action)
	if s.enter() {
		s.request.ResponseHeaders(end)
	}
	return types.ActionContinue
}

func (s *stream) OnHttpResponseBody(size int, end bool) (action types.Action) { //nolint:revive // The SDK names it.
	defer s.leave(&action)
	if s.enter() {
		s.request.ResponseBody(size, end)
	}
	return types.ActionContinue
}

func (s *stream) OnHttpResponseTrailers(int) (action types.Action) { //nolint:revive // The SDK names it.
	defer s.leave(&action)
	if s.enter() {
		s.request.ResponseTrailers()
	}
	return types.ActionContinue
}

func (s *stream) OnHttpStreamDone() { //nolint:revive // The SDK names it.
	defer s.leave(nil)
	if s.enter() {
		request := s.request
		s.request = nil
		request.Close()
	}
}

func (s *stream) enter() bool {
	s.root.host.active = s.root
	return s.request != nil
}

// leave ends an event. After a bug, it fails this request and no other.
func (s *stream) leave(action *types.Action) {
	cause := recover()
	if cause == nil {
		s.root.flush()
		return
	}
	logPanic(fmt.Sprint(cause))
	if action != nil {
		s.Reply(500, nil, []byte("The quota filter failed.\n"), -1)
		*action = types.ActionPause
	}
}
