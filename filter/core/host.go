// Package core is the filter without its host: it takes events and answers with
// calls on two small interfaces, so the same code runs in Envoy and under the
// simulator.
//
// A Worker is the filter on one thread. The workers of a proxy know each other
// only through shared data. A Request goes through these stages, in order:
//
//	route.go     matches the route, and charges per-IP limits
//	preflight.go waits to see that a CORS preflight has no body
//	identify.go  finds the caller
//	body.go      reads the body, if the price needs it
//	admit.go     reserves from every limit or from none
//	reply.go     forwards the request, or answers it
//	response.go  follows the response, and adds headers
//	settle.go    charges or refunds what was reserved
//	redirect.go  carries on in a new stream, if the proxy follows a redirect
//
// Each stage before the reply returns an outcome, and request.go acts on it. The
// rules are in package admission, shared data is in package state, and the calls
// to the control plane are in package uplink.
package core

import "time"

// Host is what a worker needs of its proxy. No method may call back into the
// worker before it returns.
type Host interface {
	// Now reads a monotonic clock that all the proxy's workers share.
	Now() time.Duration
	Random() uint64
	// Load returns a value in shared data and its version, which is zero for a
	// key never stored. The bytes last until the next call on the host.
	Load(key string) (value []byte, version uint32)
	// Store sets a value if its version is still the one given, and reports whether it did.
	Store(key string, value []byte, version uint32) bool
	// Call posts body to the control plane and reports whether the call began.
	// If so, Worker.Answer follows with the same id.
	Call(id uint64, path string, body []byte, timeout time.Duration) bool
	// SetTick sets how often Worker.Tick is called.
	SetTick(period time.Duration)
	// Count adds to a statistic. The set of names is fixed.
	Count(name string, delta uint64)
	Log(problem bool, message string)
}

// Stream is one request and its response in the proxy. What a method returns
// lasts until the next call on the stream or the host.
type Stream interface {
	// Enter makes the stream the subject of the calls that follow, outside one
	// of its own events. It reports false if the stream has gone.
	Enter() bool
	// Address is the client's, with its port.
	Address() string
	// Claim reads a claim of the JWT that the proxy verified.
	Claim(metadata, claim string) (value string, ok bool)

	RequestBody(size int) []byte
	// SetRequestHeader replaces a header. An empty value removes it.
	SetRequestHeader(name, value string)
	// Resume forwards a request that was paused.
	Resume()
	// Reply answers in the upstream's stead. A gRPC caller gets grpcStatus.
	Reply(status int, headers [][2]string, body []byte, grpcStatus int)

	ResponseStatus() int
	ResponseHeaders() [][2]string
	ResponseBody(size int) []byte
	// SetResponseHeader replaces a header. An empty value removes it.
	SetResponseHeader(name, value string)
	AddResponseHeader(name, value string)

	// Annotate records the outcome for the access log.
	Annotate(account, cost, decision string)
}

// FullStream is a Stream that can do all that a policy may ask for. On any other, bodies
// are never edited, and a call that is cut short is taken for one that the client left.
type FullStream interface {
	Stream
	// SetRequestBody replaces all that is held, and SetResponseBody the present part.
	SetRequestBody(body []byte)
	SetResponseBody(body []byte)
	ResponseTrailers() [][2]string
	RemoveResponseTrailer(name string)
	// Interruption says why a stream is closing before the end of its response.
	Interruption() Interruption
	// IsRedirect reports whether the proxy itself began the stream, to follow a redirect.
	IsRedirect() bool
	// AnnotateEnding adds to Annotate how the call ended, and whether its cost is an estimate.
	AnnotateEnding(outcome string, estimated bool)
}

// Interruption is why a stream ended early.
type Interruption uint8

// The interruptions. Whatever is not known to be one of the others is the client's doing.
const (
	ClientLeft Interruption = iota
	UpstreamBroke
	UpstreamTimedOut
	Redirected
)

// Action tells the host what to do with a stream after an event.
type Action uint8

const (
	// Continue passes on whatever has arrived.
	Continue Action = iota
	// Buffer holds it, and goes on delivering the body, all of it each time.
	Buffer
	// Pause holds it, and delivers nothing more until Stream.Resume.
	Pause
)

// Config sets up a worker. A proxy's workers all have the same.
type Config struct {
	// Name is the proxy's, for people.
	Name string
	// Namespace keeps this filter's shared data apart from other plugins'.
	Namespace string
	// Buckets sizes the tables in shared data. Zero is the production size.
	Buckets uint32
}

// StreamOptions describe the listener that a request came through.
type StreamOptions struct {
	// HoldHeaders is true when Buffer can hold back headers too. Without it they
	// go upstream while a priced body is still being read.
	HoldHeaders bool
	// Annotate turns Stream.Annotate on.
	Annotate bool
}
