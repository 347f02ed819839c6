package stripe

import (
	"cmp"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"time"

	sdk "github.com/stripe/stripe-go/v85"
	"golang.org/x/time/rate"
)

// DefaultRate leaves two replicas within Stripe's 25 requests a second for an endpoint.
const DefaultRate = 10

const requestTimeout = 30 * time.Second

var secretKey = regexp.MustCompile(`^[sr]k_\w+$`)

// Client is a checked Config.
type Client struct {
	// api is nil without a key.
	api            *sdk.Client
	createsInvoice bool
}

// NewClient checks a Config. Its errors never repeat the key.
func NewClient(config Config) (*Client, error) {
	createsInvoice := config.Mode == "invoice"
	switch {
	case !createsInvoice && config.Mode != "pending" && config.Mode != "":
		return nil, errors.New("the Stripe mode is pending, to leave items for the customer's next invoice, or invoice, to create one")
	case config.Rate < 0:
		return nil, errors.New("the rate of requests to Stripe cannot be negative")
	case config.Key == "":
		return &Client{createsInvoice: createsInvoice}, nil
	case !secretKey.MatchString(config.Key):
		return nil, errors.New("the Stripe key must be a secret key (sk_...) or a restricted key (rk_...), without quotes or spaces")
	case !fitForKey(config.URL):
		return nil, errors.New("the Stripe URL must be https://HOST, or http:// and a loopback address such as 127.0.0.1")
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, MaxIdleConnsPerHost: Senders, IdleConnTimeout: 30 * time.Second}
	backends := sdk.NewBackendsWithConfig(&sdk.BackendConfig{
		URL:             &config.URL,
		EnableTelemetry: new(false),
		// A retry of the library's would not look for the item first.
		MaxNetworkRetries: new(int64(0)),
		// It would print Stripe's errors, which can quote the key.
		LeveledLogger: &sdk.LeveledLogger{Level: sdk.LevelNull},
		HTTPClient: &http.Client{
			Timeout:       requestTimeout,
			CheckRedirect: func(*http.Request, []*http.Request) error { return errors.New("a redirect") },
			Transport:     pacedTransport{transport, rate.NewLimiter(rate.Limit(cmp.Or(config.Rate, DefaultRate)), 1)},
		},
	})
	return &Client{api: sdk.NewClient(config.Key, sdk.WithBackends(backends)), createsInvoice: createsInvoice}, nil
}

// fitForKey is false where the key would cross a network in clear.
func fitForKey(address string) bool {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Hostname() == "" || parsed.User != nil {
		return false
	}
	ip, _ := netip.ParseAddr(parsed.Hostname()) // A name gives an address that is not loopback.
	return parsed.Scheme == "https" || parsed.Scheme == "http" && (ip.IsLoopback() || parsed.Hostname() == "localhost")
}

// pacedTransport limits every request, the pages of a list included.
type pacedTransport struct {
	next    http.RoundTripper
	limiter *rate.Limiter
}

func (t pacedTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	if err := t.limiter.Wait(request.Context()); err != nil {
		return nil, err
	}
	return t.next.RoundTrip(request)
}
