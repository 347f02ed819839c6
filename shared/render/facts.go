package render

import (
	"encoding/binary"
	"encoding/hex"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// Meter is one limit as it stands for a caller, after this request.
type Meter struct {
	// Known is false for a limit that was not looked up. Nothing is said of it.
	Known bool
	// Charged is true when the request's route charges the limit.
	Charged bool
	// Max and Capacity include grants. Max may be terms.Unlimited or zero. Remaining is never negative.
	Max, Capacity, Used, Remaining amount.Amount
	Soft                           bool
	// StartUS and ResetUS are a quota's period. A bucket resets when it is full,
	// and a window when its oldest use leaves. Zero is none.
	StartUS, ResetUS int64
	// Moved is true if a change of anchor has given the period a length of its own.
	Moved bool
	// Settled is true if Cost is what the request has been charged in the end.
	Settled bool
	Cost    amount.Amount
	Prepaid bool
	// Ceiling is the use at which a soft cap stops, or zero.
	Ceiling amount.Amount
	Credits Credits
}

// Credits are the figures of all of an account's lots of one quota. What was used is the rest of Bought.
type Credits struct{ Bought, Expired, Left, Debt amount.Amount }

// Facts are what is known of a request.
type Facts struct {
	NowUS int64
	// Account and Plan are empty when the caller is not known.
	Account, Plan string
	KeyID         uint64
	Labels        [][2]string
	Route         *edgev1.Route
	// RequestID is needed for whole replies only. Origin is the request's header.
	RequestID, Origin string
	// Meters has one entry for each of Policy.Limits.
	Meters []Meter
}

// Cause is why a request is refused.
type Cause uint8

// The causes. A limit is behind the first three and the last three. TooLarge is a cost above the whole
// of it, and Reserved is one that would fit but for the reservations of running requests.
const (
	Exceeded Cause = iota
	NotInPlan
	TooLarge
	Unauthenticated
	Suspended
	BadRequest
	NotFound
	Unavailable
	Reserved
	OutOfCredit
	Ceiling
)

// Refusal is a decision not to forward a request.
type Refusal struct {
	Cause Cause
	// Limits are the limits that refused, the one to speak of first.
	Limits []int
	Cost   amount.Amount
	// RetryInUS is the longest wait among them. Zero says that waiting will not help.
	RetryInUS int64
	// Status and Code are those of a BadRequest. Message may explain any cause.
	Status        int
	Code, Message string
	// BearerError is the error code of RFC 6750, if a credential came and is at fault.
	BearerError string
}

// Reply is what to send. It is meant to be reused: its contents, the header
// values too, are overwritten by the next call that is given it.
type Reply struct {
	Status  int
	Headers [][2]string
	Body    []byte
	// Message is a refusal's explanation by itself, for a protocol that has no body.
	Message string

	// values backs the header values and the message.
	values []byte
}

const keyPrefix = "key_"

// KeyID spells a key's id for people.
func KeyID(id uint64) string { return string(appendKeyID(nil, id)) }

// ParseKeyID reads what KeyID wrote.
func ParseKeyID(text string) (id uint64, ok bool) {
	digits, prefixed := strings.CutPrefix(text, keyPrefix)
	raw, err := hex.DecodeString(digits)
	if !prefixed || err != nil || len(raw) != 8 {
		return 0, false
	}
	return binary.BigEndian.Uint64(raw), true
}

func appendKeyID(dst []byte, id uint64) []byte {
	var raw [8]byte
	binary.BigEndian.PutUint64(raw[:], id)
	return hex.AppendEncode(append(dst, keyPrefix...), raw[:])
}
