package ledger

import (
	"fmt"
	"strings"
	"time"

	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// This file says how a call differs from the one that first used its idempotency key.

// recorded is what is remembered of a UsageEvent.
type recorded struct {
	limit, key uint64
	amount     amount.Amount
	atUS       int64
	// dimensions is a digest.
	dimensions uint64
}

func (e *UsageEvent) recorded() recorded {
	return recorded{terms.ID(e.Limit), e.Key, e.Amount, e.AtUS, terms.ID(fmt.Sprintf("%q", e.Dimensions))}
}

type differences []string

func (d *differences) compare(what, earlier, now string) {
	if earlier != now {
		*d = append(*d, fmt.Sprintf("the %s was %s, and is now %s", what, earlier, now))
	}
}

func (t *txn) recordedDiffers(earlier recorded, e *UsageEvent) string {
	var d differences
	d.compare("limit", t.policy.Name(earlier.limit), e.Limit)
	d.compare("amount", earlier.amount.String(), e.Amount.String())
	d.compare("key", givenKey(earlier.key), givenKey(e.Key))
	d.compare("time", givenTime(earlier.atUS), givenTime(e.AtUS))
	if earlier.dimensions != e.recorded().dimensions {
		d = append(d, "the dimensions differ")
	}
	return strings.Join(d, "; ")
}

func adjustmentDiffers(earlier, now Adjustment) string {
	var d differences
	d.compare("limit", earlier.Limit, now.Limit)
	d.compare("amount", earlier.Amount.String(), now.Amount.String())
	d.compare("key", givenKey(earlier.Key), givenKey(now.Key))
	d.compare("period", givenTime(earlier.AtUS), givenTime(now.AtUS))
	d.compare("expiry", givenTime(earlier.ExpiresUS), givenTime(now.ExpiresUS))
	return strings.Join(d, "; ")
}

const notGiven = "not given"

func givenKey(id uint64) string {
	if id == 0 {
		return notGiven
	}
	return render.KeyID(id)
}

// givenTime keeps the fraction of a second, which may be all that differs.
func givenTime(us int64) string {
	switch us {
	case 0:
		return notGiven
	case Never:
		return "never"
	}
	return utc(us).Format(time.RFC3339Nano)
}
