package wasmhost

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
)

// lingerTime is how long an unwanted request body is read and dropped, so that
// closing the connection does not destroy the response: delayed_close_timeout.
const lingerTime = time.Second

// serve carries one request from the client through the filter and back.
func (t *thread) serve(w http.ResponseWriter, r *http.Request) {
	upstreamLife, cancelUpstream := context.WithCancel(context.Background())
	defer cancelUpstream()
	upgrade := isWebSocket(r.Header)
	hasBody := r.ContentLength != 0

	var s *stream
	t.do(func() {
		t.reloadIfFailed()
		t.root.tickIfDue() // An event loop does not let requests starve its timers.
		s = newStream(t.root, r, cancelUpstream)
		s.request.onHeaders(requestHeaders(r), !hasBody && !upgrade)
		if upgrade {
			s.request.onData(nil, false) // Envoy's codec begins a tunnel with an empty chunk.
		}
	})
	defer context.AfterFunc(r.Context(), func() { s.do(s.reset) })()
	go s.forward(upstreamLife, upgrade)

	control := http.NewResponseController(w)
	var reading sync.WaitGroup
	if hasBody {
		_ = control.EnableFullDuplex() // HTTP/2 always is.
		reading.Go(func() {
			if s.request.fill(r.Body, func() headers { return requestTrailers(r) }) != nil {
				s.do(s.reset)
			}
		})
	}

	err := s.respond(w, r)
	s.do(s.finish)
	if hasBody {
		// net/http forbids reading the body once the handler has returned.
		deadline := time.Now()
		if err == nil && r.ProtoMajor == 1 {
			deadline = deadline.Add(lingerTime)
		}
		stopReading(control, &reading, deadline)
	}
	if err != nil {
		panic(http.ErrAbortHandler)
	}
}

func stopReading(control *http.ResponseController, reading *sync.WaitGroup, deadline time.Time) {
	timer := time.AfterFunc(time.Until(deadline), func() { _ = control.SetReadDeadline(time.Now()) })
	reading.Wait()
	timer.Stop()
}

func isWebSocket(fields http.Header) bool {
	return strings.EqualFold(fields.Get("Upgrade"), "websocket")
}

// requestHeaders are as Envoy makes them with use_remote_address.
func requestHeaders(r *http.Request) headers {
	list := headers{{":authority", r.Host}, {":path", r.RequestURI}, {":method", r.Method}, {":scheme", "http"}}.with(r.Header)
	peer, _, _ := net.SplitHostPort(r.RemoteAddr)
	list.set("x-forwarded-for", strings.Join(append(r.Header.Values("X-Forwarded-For"), peer), ","))
	list.set("x-forwarded-proto", "http")
	list.set("x-envoy-external-address", peer)
	list.set("x-request-id", uuid.NewString())
	if isWebSocket(r.Header) {
		list.set("connection", "Upgrade")
	} else {
		list.remove("upgrade")
	}
	return list
}

// requestTrailers drops those of HTTP/1.1, as Envoy does unless told otherwise.
func requestTrailers(r *http.Request) headers {
	if r.ProtoMajor == 1 {
		return nil
	}
	return headers(nil).with(r.Trailer)
}

// respond writes the response as it passes the filter. An error means that the
// client must see a reset.
func (s *stream) respond(w http.ResponseWriter, r *http.Request) error {
	var (
		status      int
		fields      http.Header
		headersOnly bool
		early       bool
	)
	s.when(func() bool { return s.response.passed.headers || s.response.abandoned }, func() {
		status, fields = s.status(), s.response.headers.fields()
		headersOnly, early = s.response.passed.headersOnly, !s.request.complete
	})
	switch status {
	case 0:
		return io.ErrUnexpectedEOF
	case http.StatusSwitchingProtocols:
		return s.tunnel(w, fields)
	}
	w.Header()["Content-Type"] = nil // Or net/http would guess one.
	maps.Copy(w.Header(), fields)
	if early && r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close")
	}
	w.WriteHeader(status)
	if headersOnly && r.ProtoMajor > 1 {
		return nil // One frame, as gRPC needs a refusal to be.
	}
	out := flusher{w}
	if _, err := out.Write(nil); err != nil {
		return err
	}
	if _, err := io.Copy(out, &s.response); err != nil {
		return err
	}
	if r.ProtoMajor > 1 {
		s.do(func() {
			for name, values := range s.response.trailers.fields() {
				w.Header()[http.TrailerPrefix+name] = values
			}
		})
	}
	return nil
}

// tunnel carries an upgraded connection's bytes as two endless bodies.
func (s *stream) tunnel(w http.ResponseWriter, fields http.Header) error {
	connection, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return err
	}
	defer connection.Close()
	fields.Set("Connection", "Upgrade")
	var head strings.Builder
	_ = fields.Write(&head) // A Builder cannot fail.
	if _, err := fmt.Fprintf(connection, "HTTP/1.1 101 Switching Protocols\r\n%s\r\n", head.String()); err != nil {
		return err
	}
	go func() {
		_ = s.request.fill(buffered, noTrailers) // However the client leaves, the tunnel ends.
		s.do(s.reset)
	}()
	_, err = io.Copy(connection, &s.response)
	return err
}

// flusher sends each write to the client at once.
type flusher struct{ w http.ResponseWriter }

func (f flusher) Write(bytes []byte) (int, error) {
	if len(bytes) > 0 {
		if _, err := f.w.Write(bytes); err != nil {
			return 0, err
		}
	}
	return len(bytes), http.NewResponseController(f.w).Flush()
}
