package rates

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"
)

// topology is what follows the plus in a URL's scheme.
type topology string

const (
	single    topology = ""
	sentinel  topology = "sentinel"
	clustered topology = "cluster"
)

// endpoint is the first server that a URL names.
type endpoint struct {
	topology topology
	address  string
	// tls is nil for a plain connection.
	tls *tls.Config
}

var errURL = errors.New("the Redis URL is malformed (percent-encode any punctuation in its password)")

// newClient connects to nothing yet. See OpenRedis for the forms of the URL.
func newClient(rawURL string) (redis.UniversalClient, endpoint, error) {
	u, kind, err := parseURL(rawURL)
	if err != nil {
		return nil, endpoint{}, err
	}
	files, err := takeTLSFiles(u)
	if err != nil {
		return nil, endpoint{}, err
	}
	client, first, err := builders[kind](u.String(), files)
	if err != nil {
		return nil, endpoint{}, malformed(rawURL, err)
	}
	return client, first, nil
}

// parseURL takes the topology out of the scheme, since go-redis does not know it.
func parseURL(rawURL string) (*url.URL, topology, error) {
	u, err := url.Parse(rawURL)
	if err != nil {
		return nil, "", malformed(rawURL, err)
	}
	scheme, suffix, _ := strings.Cut(u.Scheme, "+")
	kind := topology(suffix)
	_, badQuery := url.ParseQuery(u.RawQuery)
	switch {
	case builders[kind] == nil || scheme != "redis" && scheme != "rediss":
		return nil, "", errors.New("the Redis URL must start with redis://, redis+sentinel:// or redis+cluster:// (rediss for TLS)")
	case u.Hostname() == "" || strings.Contains(u.Host, ",") || u.Fragment != "":
		return nil, "", malformed(rawURL, errors.New("it needs one host, with any others as ?addr=HOST:PORT"))
	case badQuery != nil: // The parameter would be dropped without a word.
		return nil, "", malformed(rawURL, badQuery)
	case kind == sentinel && u.Query().Get("master_name") == "":
		return nil, "", errors.New("the Redis URL needs ?master_name=NAME to use Sentinel")
	}
	u.Scheme = scheme
	return u, kind, nil
}

// malformed leaves out a parser's message if that may quote a part of a mistyped password.
func malformed(rawURL string, err error) error {
	if strings.Contains(rawURL, "@") || strings.Contains(strings.ToLower(rawURL), "pass") {
		return errURL
	}
	return fmt.Errorf("the Redis URL is malformed: %w", err)
}

// In each client the call's deadline governs, and a refused connection is not
// dialled again and again until that passes.
var builders = map[topology]func(url string, files tlsFiles) (redis.UniversalClient, endpoint, error){
	single: newSingleClient, sentinel: newSentinelClient, clustered: newClusterClient,
}

func newSingleClient(url string, files tlsFiles) (redis.UniversalClient, endpoint, error) {
	options, err := redis.ParseURL(url)
	if err != nil {
		return nil, endpoint{}, err
	}
	options.ContextTimeoutEnabled, options.DialerRetries = true, 1
	files.addTo(options.TLSConfig)
	return redis.NewClient(options), endpoint{single, options.Addr, options.TLSConfig}, nil
}

func newSentinelClient(url string, files tlsFiles) (redis.UniversalClient, endpoint, error) {
	options, err := redis.ParseFailoverURL(url)
	if err != nil {
		return nil, endpoint{}, err
	}
	if options.RouteByLatency || options.RouteRandomly || options.ReplicaOnly {
		return nil, endpoint{}, errors.New("counters are written, so calls cannot be routed to replicas")
	}
	options.ContextTimeoutEnabled, options.DialerRetries = true, 1
	if options.TLSConfig != nil {
		files.addTo(options.TLSConfig)
		options.Dialer = dialer(options.TLSConfig, options.DialTimeout)
	}
	first := endpoint{sentinel, options.SentinelAddrs[0], options.TLSConfig}
	return redis.NewFailoverClient(options), first, nil
}

func newClusterClient(url string, files tlsFiles) (redis.UniversalClient, endpoint, error) {
	options, err := redis.ParseClusterURL(url)
	if err != nil {
		return nil, endpoint{}, err
	}
	options.ContextTimeoutEnabled, options.DialerRetries = true, 1
	if options.TLSConfig != nil {
		files.addTo(options.TLSConfig)
		options.Dialer = dialer(options.TLSConfig, options.DialTimeout)
	}
	first := endpoint{clustered, options.Addrs[0], options.TLSConfig}
	return redis.NewClusterClient(options), first, nil
}

// debugLog takes the client's own messages, which would otherwise go to standard
// error as plain text. Every failure that matters is also returned.
type debugLog struct{}

func (debugLog) Printf(ctx context.Context, format string, args ...any) {
	slog.DebugContext(ctx, "redis client", "message", withoutArguments(fmt.Sprintf(format, args...)))
}
