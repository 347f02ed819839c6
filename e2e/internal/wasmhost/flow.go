package wasmhost

import "io"

// iteration is how far the filter lets one direction of a stream go on.
type iteration uint8

const (
	flowing iteration = iota
	// paused holds data back, but the filter still sees it arrive.
	paused
	// stopped holds everything back, and the filter sees none of it until it resumes.
	stopped
)

// flow is one direction of a stream, on its way through the filter. Its rules
// are those of Envoy's filter manager.
type flow struct {
	stream *stream
	// callbacks is "proxy_on_request_" or "proxy_on_response_".
	callbacks string
	// overflow is called when more is held than the buffer limit allows.
	overflow func()

	headers  headers
	trailers headers
	held     []byte
	// holding is true when a body event is held, be it only an empty last chunk.
	holding  bool
	complete bool
	// abandoned is set by a local reply: nothing more passes the filter.
	abandoned bool

	iteration iteration
	// watermark slows the sender at the buffer limit, where otherwise it overflows.
	watermark bool
	// cumulative shows the filter all that is held with each new chunk.
	cumulative bool

	// What host calls can reach. Each is nil once the filter has let it go.
	visibleHeaders, visibleTrailers *headers
	visibleBody                     *[]byte

	passed passed
}

// passed is what has come through the filter and awaits the network.
type passed struct {
	headers     bool
	headersOnly bool
	body        []byte
	ended       bool
}

// ask runs a callback, and says whether the flow is still to heed its result.
func (f *flow) ask(event string, args ...uint64) (action uint32, heed bool) {
	vm := f.stream.root.vm
	action, replied := vm.callForAction(f.stream.id, f.callbacks+event, args...)
	if vm.fault != nil {
		f.stream.fail()
	}
	return action, !replied && !f.abandoned
}

func flag(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

func (f *flow) onHeaders(list headers, end bool) {
	if f.abandoned {
		return
	}
	f.headers, f.complete = list, end
	f.visibleHeaders = &f.headers
	action, heed := f.ask("headers", uint64(len(list)), flag(end))
	switch {
	case !heed:
		f.iteration, f.watermark = stopped, true
	case action == headersContinue:
		f.visibleHeaders = nil
		f.passHeaders()
	case action == headersStopIteration && f.stream.host.config.StopIteration:
		f.iteration = paused
	default:
		f.iteration, f.watermark = stopped, action != headersStopAllBuffer
	}
}

func (f *flow) onData(chunk []byte, end bool) {
	if f.abandoned {
		return
	}
	f.complete = f.complete || end
	if f.iteration == stopped {
		f.hold(chunk)
		return
	}
	f.visibleBody = &chunk
	if f.cumulative {
		if f.hold(chunk); f.abandoned {
			return
		}
		chunk, f.visibleBody = nil, &f.held
	}
	action, heed := f.ask("body", uint64(len(*f.visibleBody)), flag(end))
	if !heed {
		return
	}
	f.cumulative = action == dataBuffer
	switch action {
	case dataContinue:
		f.held, f.holding = append(f.held, chunk...), true
		f.visibleBody = nil
		f.release()
	case dataBuffer, dataWatermark:
		f.iteration, f.watermark = paused, action == dataWatermark
		f.visibleBody = &f.held
		f.hold(chunk)
	default:
		f.iteration, f.holding = paused, f.holding || end
	}
}

// onTrailers ends the flow. Only an HTTP/2 client gets them.
func (f *flow) onTrailers(list headers) {
	if f.abandoned {
		return
	}
	f.trailers, f.complete = list, true
	if f.iteration == stopped {
		return
	}
	f.visibleTrailers = &f.trailers
	if action, heed := f.ask("trailers", uint64(len(list))); heed && action == headersContinue {
		f.visibleTrailers = nil
		f.release()
	} else {
		f.iteration = paused
	}
}

func (f *flow) hold(chunk []byte) {
	f.held, f.holding = append(f.held, chunk...), true
	if !f.watermark && len(f.held) > f.stream.host.config.BufferLimit {
		f.overflow()
	}
}

// resume is proxy_continue_stream. What arrived while the flow was stopped now
// goes through the filter, after the headers have gone on.
func (f *flow) resume() {
	if f.abandoned || f.iteration == flowing {
		return
	}
	f.cumulative = false
	if f.iteration == paused {
		f.release()
		return
	}
	f.iteration = flowing
	f.passHeaders()
	unseen, trailers, end := f.held, f.trailers, f.complete
	if f.holding {
		f.held, f.holding, f.trailers, f.complete = nil, false, nil, false
		f.onData(unseen, end && trailers == nil)
	}
	if trailers != nil {
		f.onTrailers(trailers)
	}
}

// release lets everything that is held go on, the headers included.
func (f *flow) release() {
	f.iteration = flowing
	f.passHeaders()
	f.passed.body = append(f.passed.body, f.held...)
	f.passed.ended = f.complete
	f.held, f.holding = nil, false
	f.stream.changed.Broadcast()
}

func (f *flow) passHeaders() {
	if !f.passed.headers {
		alone := f.complete && !f.holding && f.trailers == nil
		f.passed = passed{headers: true, headersOnly: alone, ended: alone}
		f.stream.changed.Broadcast()
	}
}

func (f *flow) hide() { f.visibleHeaders, f.visibleBody, f.visibleTrailers = nil, nil, nil }

// fill sends a body through the filter, no faster than it is taken on the far
// side. It reads to the end even when the flow is abandoned.
func (f *flow) fill(body io.Reader, trailers func() headers) error {
	limit := f.stream.host.config.BufferLimit
	hasRoom := func() bool {
		return f.abandoned || len(f.passed.body) <= limit && (!f.watermark || len(f.held) <= limit)
	}
	chunk := make([]byte, 16<<10)
	for {
		size, err := body.Read(chunk)
		f.stream.when(hasRoom, func() {
			if size > 0 {
				f.onData(chunk[:size:size], false)
			}
			if err != io.EOF {
				return
			}
			if list := trailers(); list != nil {
				f.onTrailers(list)
			} else {
				f.onData(nil, true)
			}
		})
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func noTrailers() headers { return nil }

// Read takes the body that has passed the filter.
func (f *flow) Read(into []byte) (size int, err error) {
	out := &f.passed
	f.stream.when(func() bool { return len(out.body) > 0 || out.ended || f.abandoned }, func() {
		size = copy(into, out.body)
		out.body = out.body[size:]
		switch {
		case size > 0:
			f.stream.changed.Broadcast()
		case out.ended:
			err = io.EOF
		default:
			err = io.ErrUnexpectedEOF
		}
	})
	return size, err
}
