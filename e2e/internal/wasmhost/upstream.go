package wasmhost

import (
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// forward sends the request on as it passes the filter, and feeds the filter
// with the response.
func (s *stream) forward(ctx context.Context, upgrade bool) {
	var (
		list headers
		body io.Reader
	)
	s.when(func() bool { return s.request.passed.headers || s.request.abandoned }, func() {
		if !s.request.abandoned {
			list = slices.Clone(s.request.headers)
		}
		if !s.request.passed.headersOnly && !upgrade {
			body = &s.request
		}
	})
	if list == nil {
		return
	}
	transport := s.transport(upgrade)
	response, err := s.host.roundTrip(ctx, transport, s.host.config.Upstream, list, body)
	if err != nil {
		s.unlessReplied(func() {
			s.flagFailure(transport, err)
			s.reply(upstreamFailure)
		})
		return
	}
	defer response.Body.Close()

	// The transport leaves an upgraded connection to its caller.
	connection, upgraded := response.Body.(io.ReadWriteCloser)
	if upgraded {
		go func() {
			_, _ = io.Copy(connection, &s.request) // However it ends, so does the tunnel.
			connection.Close()
		}()
	}
	head := responseHeaders(response)
	headersOnly, wantsBody := endsWithHeaders(response), false
	s.unlessReplied(func() {
		s.response.onHeaders(head, headersOnly)
		wantsBody = !headersOnly && !s.replied
		if wantsBody && upgraded {
			s.response.onData(nil, false)
		}
	})
	if !wantsBody {
		return
	}
	if err := s.response.fill(response.Body, func() headers { return responseTrailers(response) }); err != nil {
		s.unlessReplied(func() {
			s.flagFailure(transport, err)
			s.reset()
		})
	}
}

func (s *stream) transport(upgrade bool) *http.Transport {
	protocol := s.host.config.UpstreamProtocol
	if !upgrade && (protocol == HTTP2 || protocol == DownstreamProtocol && s.protocol == "HTTP/2.0") {
		return s.host.http2
	}
	return s.host.http1
}

// Envoy's response flags.
const (
	upstreamConnectionFailure     = 1 << 5
	upstreamRemoteReset           = 1 << 4
	upstreamConnectionTermination = 1 << 6
	upstreamProtocolError         = 1 << 23
)

// flagFailure blames the upstream, unless the stream's own end is what cancelled it.
func (s *stream) flagFailure(transport *http.Transport, err error) {
	network, _ := errors.AsType[*net.OpError](err)
	switch {
	case s.response.abandoned:
	case network != nil && network.Op == "dial":
		s.flags |= upstreamConnectionFailure
	case transport == s.host.http2 && network == nil && !errors.Is(err, io.ErrUnexpectedEOF):
		s.flags |= upstreamRemoteReset
	case transport == s.host.http1 && s.response.headers != nil:
		s.flags |= upstreamProtocolError // Envoy's parser finds the body unfinished.
	default:
		s.flags |= upstreamConnectionTermination
	}
}

func (s *stream) unlessReplied(work func()) {
	s.do(func() {
		if !s.replied {
			work()
		}
	})
}

// roundTrip sends one request, whose body is nil if it has none.
func (h *Host) roundTrip(ctx context.Context, transport *http.Transport, address string, list headers, body io.Reader) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, list.get(":method"), "http://"+address+list.get(":path"), body)
	if err != nil {
		return nil, err
	}
	request.Host, request.Header = list.get(":authority"), list.fields()
	if request.Header["User-Agent"] == nil {
		request.Header["User-Agent"] = nil // Or the transport would add its own.
	}
	if body != nil {
		request.ContentLength, _ = strconv.ParseInt(list.get("content-length"), 10, 64)
	} else if transport == h.http1 && (request.Method == http.MethodGet || request.Method == http.MethodHead) {
		// The transport repeats these when a connection breaks, unless they have a
		// body that it cannot rewind. Envoy never repeats a request unasked.
		request.Body = io.NopCloser(strings.NewReader(""))
	}
	return transport.RoundTrip(request)
}

func responseHeaders(response *http.Response) headers {
	list := headers{{":status", strconv.Itoa(response.StatusCode)}}.with(response.Header)
	if len(response.Trailer) > 0 { // The transport has taken this header out.
		list.set("trailer", strings.Join(slices.Sorted(maps.Keys(response.Trailer)), ", "))
	}
	return list
}

// responseTrailers drops those of HTTP/1.1, as Envoy does unless told otherwise.
func responseTrailers(response *http.Response) headers {
	if response.ProtoMajor == 1 {
		return nil
	}
	return headers(nil).with(response.Trailer)
}

// endsWithHeaders is true of gRPC's trailers-only response, among others.
func endsWithHeaders(response *http.Response) bool {
	if response.ProtoMajor == 1 {
		return response.Body == http.NoBody
	}
	if response.ContentLength != 0 {
		return response.Request.Method == http.MethodHead
	}
	// The transport does not show END_STREAM, and trailers can follow an empty body.
	_, err := response.Body.Read(make([]byte, 1))
	return err == io.EOF && responseTrailers(response) == nil
}
