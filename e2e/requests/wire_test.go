package requests

import (
	"bufio"
	"fmt"
	"io"
	"iter"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// hangTimeout ends a test whose request hangs. It is no measure of speed.
const hangTimeout = time.Minute

// request goes out as it is spelt here, which Go's client would not allow.
type request struct {
	method, target string
	headers        []string // Each is "Name: value".
	body           string
	// chunkSize sends the body in parts of this size, without a length.
	chunkSize int
	trailers  bool
}

func (r request) chunked(size int) request {
	r.chunkSize = size
	return r
}

// endingLater has no body, but ends in an empty chunk or DATA frame and not with its headers.
func (r request) endingLater() request { return r.chunked(1) }

func (r request) withTrailers() request {
	r.chunkSize, r.trailers = len(r.body), true
	return r
}

func (r request) chunks() (chunks []string) {
	for rest := r.body; rest != ""; {
		size := min(r.chunkSize, len(rest))
		chunks, rest = append(chunks, rest[:size]), rest[size:]
	}
	return chunks
}

// head and framedBody are the request in HTTP/1.1.
func (r request) head() string {
	lines := append([]string{r.method + " " + r.target + " HTTP/1.1", "Host: api.test"}, r.headers...)
	if r.chunkSize > 0 {
		lines = append(lines, "Transfer-Encoding: chunked")
	} else if r.body != "" {
		lines = append(lines, fmt.Sprint("Content-Length: ", len(r.body)))
	}
	return strings.Join(lines, "\r\n") + "\r\n\r\n"
}

func (r request) framedBody() string {
	if r.chunkSize == 0 {
		return r.body
	}
	var framed strings.Builder
	for _, chunk := range r.chunks() {
		fmt.Fprintf(&framed, "%x\r\n%s\r\n", len(chunk), chunk)
	}
	if r.trailers {
		return framed.String() + "0\r\nChecksum: none\r\n\r\n"
	}
	return framed.String() + "0\r\n\r\n"
}

func (r request) String() string {
	return fmt.Sprintf("%s %.80q %.80q %.80q (chunks of %d)", r.method, r.target, r.headers[min(len(r.headers), 1):], r.body, r.chunkSize)
}

type response struct {
	harness.Response
	to string // Names the request.
}

func (r response) String() string { return fmt.Sprintf("%s got %d %.300q", r.to, r.Status, r.Body) }

func read(t *testing.T, to string, answer *http.Response, err error) response {
	t.Helper()
	if err != nil {
		t.Fatalf("%s: %v", to, err)
	}
	defer answer.Body.Close()
	body, err := io.ReadAll(answer.Body)
	if err != nil {
		t.Fatalf("%s: %v", to, err)
	}
	return response{harness.Response{Status: answer.StatusCode, Header: answer.Header, Body: string(body)}, to}
}

// overEach sends a request over HTTP/1.1 and then over HTTP/2.
func (r *rig) overEach(t *testing.T, sent request) iter.Seq[response] {
	t.Helper()
	return func(yield func(response) bool) {
		_ = yield(r.http1(t, sent)) && yield(r.http2(t, sent))
	}
}

// exchange is a request on an HTTP/1.1 connection of its own.
type exchange struct {
	request
	conn   net.Conn
	reader *bufio.Reader
}

// begin sends the head of a request.
func (r *rig) begin(t *testing.T, sent request) *exchange {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(r.proxy.URL(), "http://"))
	harness.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	harness.Must(t, conn.SetDeadline(time.Now().Add(hangTimeout)))
	x := &exchange{sent, conn, bufio.NewReader(conn)}
	x.write(sent.head())
	return x
}

// write may fail once the request has been refused, which the response shows.
func (x *exchange) write(text string) { _, _ = io.WriteString(x.conn, text) }

func (x *exchange) response(t *testing.T) response {
	t.Helper()
	answer, err := http.ReadResponse(x.reader, &http.Request{Method: x.method})
	return read(t, "HTTP/1.1 "+x.String(), answer, err)
}

func (r *rig) http1(t *testing.T, sent request) response {
	t.Helper()
	x := r.begin(t, sent)
	defer x.conn.Close()
	go x.write(sent.framedBody())
	return x.response(t)
}

func (r *rig) http2(t *testing.T, sent request) response {
	t.Helper()
	host := strings.TrimPrefix(r.proxy.URL(), "http://")
	out, err := http.NewRequestWithContext(t.Context(), sent.method, r.proxy.URL(), strings.NewReader(sent.body))
	harness.Must(t, err)
	out.URL = &url.URL{Scheme: "http", Host: host, Opaque: "//" + host + sent.target}
	for _, header := range sent.headers {
		name, value, _ := strings.Cut(header, ":")
		out.Header.Add(name, strings.TrimSpace(value))
	}
	if sent.chunkSize > 0 {
		var parts []io.Reader
		for _, chunk := range sent.chunks() {
			parts = append(parts, strings.NewReader(chunk))
		}
		out.Body, out.GetBody, out.ContentLength = io.NopCloser(io.MultiReader(parts...)), nil, -1
	}
	if sent.trailers {
		out.Trailer = http.Header{"Checksum": {"none"}}
	}
	// A connection of its own, since Envoy closes one that has carried a malformed request.
	client := r.proxy.Client(harness.Account{}).HTTP2().HTTP
	defer client.CloseIdleConnections()
	answer, err := client.Do(out)
	return read(t, "HTTP/2 "+sent.String(), answer, err)
}
