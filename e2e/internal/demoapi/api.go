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
//	Demo-Hold-Rest: NAME       wait for Release(NAME) between the parts
//	Demo-Drop: all | rest      break the connection before the answer, or between the parts
//	Demo-Tag: NAME             file the request under NAME, for Received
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

	body := bodySink{api: a, record: record}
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
	kept   bytes.Buffer
}

func (s *bodySink) Write(chunk []byte) (int, error) {
	s.kept.Write(chunk[:min(len(chunk), keptBodyBytes-s.kept.Len())])
	s.api.note(func() { s.record.BodyBytes += int64(len(chunk)) })
	return len(chunk), nil
}
