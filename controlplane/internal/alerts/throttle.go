package alerts

import (
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"
)

const (
	// maxRetryAfter keeps one wrong header from silencing webhooks for days.
	maxRetryAfter = time.Hour
	// overloadPause is for an endpoint that is overloaded and names no time.
	overloadPause = 5 * time.Second
)

// retryAfter reads that header in either form, and gives zero if there is none.
func retryAfter(header http.Header) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	// The date is by the endpoint's clock, which need not agree with ours.
	sent, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		sent = time.Now()
	}
	return min(max(until.Sub(sent), 0), maxRetryAfter)
}

// pause is how long an answer asks for all webhooks to wait, and not only its own.
func (a answer) pause() time.Duration {
	switch a.status {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusGatewayTimeout:
		if a.retryAfter == 0 {
			return overloadPause
		}
		return a.retryAfter
	case http.StatusServiceUnavailable:
		return a.retryAfter
	}
	return 0
}

// throttle holds a replica back from an endpoint that is overloaded.
type throttle struct {
	mu sync.Mutex
	// until is zero unless the last round asked for a pause.
	until time.Time
}

// allows says how many webhooks may go at once. After a pause, one tries the endpoint for the rest.
func (t *throttle) allows(now time.Time, atOnce int) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.until.IsZero():
		return atOnce
	case now.Before(t.until):
		return 0
	}
	return 1
}

func (t *throttle) heed(now time.Time, round []*attempt) {
	var longest time.Duration
	for _, a := range round {
		longest = max(longest, a.pause())
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.until = (time.Time{}); longest > 0 {
		t.until = now.Add(longest)
	}
}
