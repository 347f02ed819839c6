package admission

import (
	"math"
	"strconv"
	"strings"
	"time"
)

const (
	// A server may give up a little before its caller's deadline: by a tenth of the timeout, and by this much more.
	deadlineMargin = 100 * time.Millisecond
	// A server that keeps milliseconds in 32 bits may take a longer timeout for a short one.
	maxTimeout = math.MaxInt32 * time.Millisecond
)

// readTimeout takes a grpc-timeout header. A server may read a repeated or malformed one as any
// length, so it counts as zero. Otherwise a client could have its own deadline blamed on the upstream.
func (h *Head) readTimeout(value string) {
	if h.timeout = 0; !h.hasDeadline {
		h.timeout = parseTimeout(value)
	}
	h.hasDeadline = true
}

func parseTimeout(value string) time.Duration {
	const maxDigits = 8
	units := [...]time.Duration{time.Hour, time.Minute, time.Second, time.Millisecond, time.Microsecond, time.Nanosecond}
	digits := len(value) - 1
	if digits < 1 || digits > maxDigits {
		return 0
	}
	unit := strings.IndexByte("HMSmun", value[digits])
	count, err := strconv.ParseUint(value[:digits], 10, 32)
	if unit < 0 || err != nil || time.Duration(count) > maxTimeout/units[unit] {
		return 0
	}
	return time.Duration(count) * units[unit]
}

// HasDeadline reports whether the outcome can depend on Response.Elapsed.
func (h *Head) HasDeadline() bool { return h.hasDeadline }

func (r *Request) deadlinePassed() bool {
	return r.Head.hasDeadline && r.Response.Elapsed >= r.Head.timeout-r.Head.timeout/10-deadlineMargin
}
