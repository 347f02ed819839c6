package alerts

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const (
	attemptTimeout = 10 * time.Second
	maxAnswerBytes = 64 << 10
)

// Endpoint is where webhooks go. Any part of its URL may be a credential, so
// no error or result repeats more of it than the host.
type Endpoint struct {
	url     string
	secrets *secrets
	client  *http.Client
	// mark is the next_us of a webhook to which this endpoint answered 410. See gone.go.
	mark int64
}

// answer is how an attempt ended. Its status is zero if there was no response.
type answer struct {
	status     int
	result     string
	retryAfter time.Duration
}

func (a answer) accepted() bool { return a.status/100 == 2 }

// NewEndpoint checks a URL, and a secret or a file of them or both. Without a URL it returns nil.
func NewEndpoint(address, secret, secretFile string) (*Endpoint, error) {
	if address == "" {
		return nil, nil
	}
	parsed, err := url.Parse(address)
	if err != nil || parsed.Hostname() == "" || (parsed.Scheme != "http" && parsed.Scheme != "https") {
		return nil, errors.New("the webhook URL must be a valid http:// or https:// URL")
	}
	signers, err := newSecrets(secret, secretFile)
	if err != nil {
		return nil, err
	}
	parsed.User = nil // The mark is stored, and must not help anyone to guess a password.
	mark := neverUS + 1 + int64(crc32.ChecksumIEEE([]byte(parsed.String())))
	return &Endpoint{url: address, secrets: signers, mark: mark, client: &http.Client{
		Timeout:       attemptTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, MaxResponseHeaderBytes: maxAnswerBytes,
			MaxIdleConnsPerHost: Senders, IdleConnTimeout: 30 * time.Second,
		},
	}}, nil
}

// send makes one attempt, and says how it ended.
func (e *Endpoint) send(ctx context.Context, id string, body []byte) answer {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, e.url, bytes.NewReader(body))
	if err != nil {
		return answer{result: describeFailure(err)}
	}
	// The receiver compares this with its own clock, so it is not the ledger's.
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "Allot")
	request.Header.Set("Webhook-Id", id)
	request.Header.Set("Webhook-Timestamp", timestamp)
	request.Header.Set("Webhook-Signature", e.secrets.sign(id, timestamp, body))

	response, err := e.client.Do(request)
	if err != nil {
		return answer{result: describeFailure(err)}
	}
	defer response.Body.Close()
	_, _ = io.CopyN(io.Discard, response.Body, maxAnswerBytes) // Read only so that the connection can be used again.
	return answer{response.StatusCode, fmt.Sprintf("HTTP %d", response.StatusCode), retryAfter(response.Header)}
}

// describeFailure passes on only the errors that cannot quote the URL or the answer.
func describeFailure(err error) string {
	if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() {
		return fmt.Sprintf("no answer within %s", attemptTimeout)
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return failure.Error()
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return "the endpoint's certificate is not trusted, has expired or is for another name"
	}
	return "no valid HTTP answer"
}
