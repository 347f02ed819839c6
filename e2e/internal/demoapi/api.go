// Package demoapi is one small upstream that stands in for all the example APIs.
//
// A request can ask for misbehaviour with these headers:
//
//	Demo-Status: 500           answer with this status
//	Demo-Header: X-Cost: 7     add this response header; may be repeated
//	Demo-Trailer: X-Cost: 7    add this trailer; may be repeated
//	Demo-Body: {"id": 1}       answer with this body
//	Demo-Gzip: yes             compress the body
//	Demo-Delay: 200ms          wait before answering
//	Demo-Hold: NAME            wait for Release(NAME) before answering
//	Demo-Split: TEXT           send the body in two parts, cut inside the last TEXT or else in half
//	Demo-Split-After: 3        or cut after this many of a stream's events; -1 is before the last
//	Demo-Hold-Rest: NAME       wait for Release(NAME) between the parts
//	Demo-Drop: all | rest      break the connection before the answer, or between the parts
//	Demo-Tag: NAME             file the request under NAME, for Received
//
// These steer the language model and the gRPC service:
//
//	Demo-Tokens: 200           have this many tokens to say, and not one short sentence
//	Demo-Cached: 64            read this many of the prompt's tokens from the cache
//	Demo-Cache-Written: 32     write this many to it
//	Demo-Results: 10           stream this many messages from Query
//	Demo-Grpc-Status: 13       end the call with this status
//	Demo-Trailers-Only: yes    send no message, and the status in the headers
package demoapi

import (
	"bytes"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
)

// keptBodyBytes bounds what is kept of a request body. The rest is only counted.
const keptBodyBytes = 256 << 10

// keptPromptBytes is the bound on the language model's routes, since prompts carry images.
const keptPromptBytes = 16 << 20

// API is the upstream. Its zero value answers, and records nothing.
type API struct {
	// Record keeps every request, so it suits only a bounded run.
	Record bool

	lastID atomic.Int64

	mu       sync.Mutex
	received map[string][]*Request
	gates    map[string]chan struct{}
}

// Request is what the upstream has had of one request so far.
type Request struct {
	Method string
	// Target is the path and query as they were sent.
	Target    string
	Protocol  string
	Header    http.Header
	BodyBytes int64
	// Whole is set once the body has ended well. Only then is a request answered.
	Whole bool
	// Status is zero until the answer begins.
	Status int
	// SentBytes counts the body of the answer, as far as it has been written.
	SentBytes int
	// Tokens is zero unless the language model answered.
	Tokens Tokens
	// Done is set when the upstream has finished with it, however that came about.
	Done bool
}

// Received gives the requests with a Demo-Tag, in order of arrival.
func (a *API) Received(tag string) []Request {
	a.mu.Lock()
	defer a.mu.Unlock()
	requests := make([]Request, len(a.received[tag]))
	for i, request := range a.received[tag] {
		requests[i] = *request
	}
	return requests
}

// Served counts the requests with a Demo-Tag that arrived whole.
func (a *API) Served(tag string) (count int) {
	for _, request := range a.Received(tag) {
		if request.Whole {
			count++
		}
	}
	return count
}

// Release frees the requests that wait on a name, now and later. Call it once a name.
func (a *API) Release(name string) { close(a.gate(name)) }

func (a *API) gate(name string) chan struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.gates == nil {
		a.gates = map[string]chan struct{}{}
	}
	if a.gates[name] == nil {
		a.gates[name] = make(chan struct{})
	}
	return a.gates[name]
}

func (a *API) note(change func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	change()
}

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	record := &Request{Method: r.Method, Target: r.RequestURI, Protocol: r.Proto, Header: r.Header}
	if a.Record {
		a.note(func() {
			if a.received == nil {
				a.received = map[string][]*Request{}
			}
			tag := r.Header.Get("Demo-Tag")
			a.received[tag] = append(a.received[tag], record)
		})
	}
	defer a.note(func() { record.Done = true })

	body := bodySink{api: a, record: record, limit: keptBodyBytes}
	if r.URL.Path == "/v1/chat/completions" || r.URL.Path == "/v1/messages" {
		body.limit = keptPromptBytes
	}
	if _, err := io.Copy(&body, r.Body); err != nil {
		panic(http.ErrAbortHandler)
	}
	a.note(func() { record.Whole = true })

	if r.Header.Get("Upgrade") != "" {
		a.note(func() { record.Status = http.StatusSwitchingProtocols })
		echo(w, r)
		return
	}
	a.send(w, r, record, a.answer(r, body.kept.Bytes(), record.BodyBytes))
}

// bodySink counts a body as it arrives, so that a test can watch it stream.
type bodySink struct {
	api    *API
	record *Request
	limit  int
	kept   bytes.Buffer
}

func (s *bodySink) Write(chunk []byte) (int, error) {
	s.kept.Write(chunk[:min(len(chunk), s.limit-s.kept.Len())])
	s.api.note(func() { s.record.BodyBytes += int64(len(chunk)) })
	return len(chunk), nil
}
