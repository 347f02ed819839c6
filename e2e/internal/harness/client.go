package harness

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// Client calls through a proxy as one customer.
type Client struct {
	URL  string
	HTTP *http.Client
	// Header goes on every request that does not set the same name.
	Header http.Header
}

// Response is a response read to its end.
type Response struct {
	Status  int
	Header  http.Header
	Body    string
	Trailer http.Header
}

func newHTTPClient(http2 bool) *http.Client {
	transport := &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 256, Protocols: &http.Protocols{}}
	transport.Protocols.SetHTTP1(!http2)
	transport.Protocols.SetUnencryptedHTTP2(http2)
	return &http.Client{
		Transport:     transport,
		Timeout:       2 * patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// Client sends an account's key, and tags its requests for the demo API with the account's id.
func (p *Proxy) Client(account Account) *Client {
	header := http.Header{"Demo-Tag": {account.ID}}
	if account.Key != "" {
		header.Set("Authorization", "Bearer "+account.Key)
	}
	return &Client{URL: p.URL(), HTTP: p.client, Header: header}
}

// HTTP2 is the same client on a connection of its own, over HTTP/2.
func (c *Client) HTTP2() *Client {
	return &Client{URL: c.URL, HTTP: newHTTPClient(true), Header: c.Header}
}

// Open sends a request such as "GET /v1/items", and gives the response as it
// begins. Each header is "Name: value". A body of unknown length is chunked.
func (c *Client) Open(ctx context.Context, line string, body io.Reader, headers ...string) (*http.Response, error) {
	method, target, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(ctx, method, c.URL+target, body)
	if err != nil {
		return nil, err
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ":")
		request.Header.Add(name, strings.TrimSpace(value))
	}
	request.Host = cmp.Or(request.Header.Get("Host"), request.Host)
	for name, values := range c.Header {
		if request.Header[name] == nil {
			request.Header[name] = values
		}
	}
	return c.HTTP.Do(request)
}

// Try is Open, with the response read to its end.
func (c *Client) Try(ctx context.Context, line string, body io.Reader, headers ...string) (Response, error) {
	response, err := c.Open(ctx, line, body, headers...)
	if err != nil {
		return Response{}, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return Response{Status: response.StatusCode, Header: response.Header, Body: string(text), Trailer: response.Trailer}, err
}

// Do is Try for a request that must get a whole response.
func (c *Client) Do(tb testing.TB, line, body string, headers ...string) Response {
	tb.Helper()
	response, err := c.Try(tb.Context(), line, strings.NewReader(body), headers...)
	Must(tb, err)
	return response
}

// Want is Do for a request that must get a status.
func (c *Client) Want(tb testing.TB, status int, line, body string, headers ...string) Response {
	tb.Helper()
	response := c.Do(tb, line, body, headers...)
	if response.Status != status {
		tb.Fatalf("%s: got %d, want %d\n%v\n%s", line, response.Status, status, response.Header, response.Body)
	}
	return response
}

// Flood sends a request without a body `total` times, `atOnce` at a time, and
// counts the responses by status. A request that gets none fails the test.
func (c *Client) Flood(tb testing.TB, total, atOnce int, line string, headers ...string) map[int]int {
	tb.Helper()
	var (
		sent     atomic.Int64
		senders  sync.WaitGroup
		mu       sync.Mutex
		statuses = map[int]int{}
		failure  error
	)
	for range atOnce {
		senders.Go(func() {
			for sent.Add(1) <= int64(total) {
				response, err := c.Try(tb.Context(), line, nil, headers...)
				mu.Lock()
				statuses[response.Status]++
				if err != nil {
					failure = err
				}
				mu.Unlock()
			}
		})
	}
	senders.Wait()
	Must(tb, failure)
	return statuses
}
