package rates

import (
	"math"

	"github.com/allotproxy/allot/shared/amount"
)

// bucket has had `taken` removed since it was full at sinceUS. The refill is
// worked out from there each time, so that rounding never builds up.
type bucket struct {
	shape
	sinceUS int64
	taken   amount.Amount
	// latestUS is the time of the latest use. Reports may come in any order.
	latestUS int64
}

func newBucket(s shape) *bucket {
	const longAgoUS = math.MinInt64 / 2
	return &bucket{shape: s, sinceUS: longAgoUS, latestUS: longAgoUS}
}

func (b *bucket) commit(spent amount.Amount, atUS, _ int64) {
	if atUS > b.sinceUS && b.used(atUS) == 0 {
		b.sinceUS, b.taken = atUS, 0
	}
	b.taken, b.latestUS = b.taken.Plus(spent), max(b.latestUS, atUS)
	switch used := b.used(b.latestUS); {
	case used > b.deepest:
		b.sinceUS, b.taken = b.latestUS, b.deepest
	case used > 0:
		// Whole spans refill without a remainder. Dropping them keeps a busy bucket's figures small.
		spans := (b.latestUS - b.sinceUS) / b.spanUS
		b.sinceUS += spans * b.spanUS
		b.taken -= amount.Amount(spans) * b.max
	}
}

func (b *bucket) used(nowUS int64) amount.Amount {
	refill := amount.MulDivFloor(nowUS-b.sinceUS, int64(b.max), b.spanUS)
	return max(b.taken-amount.Amount(refill), 0)
}

func (b *bucket) waitUS(target amount.Amount, nowUS int64) int64 {
	if b.used(nowUS) <= target {
		return 0
	}
	return amount.MulDivCeil(int64(b.taken-target), b.spanUS, int64(b.max)) - (nowUS - b.sinceUS)
}

func (b *bucket) resetInUS(nowUS int64) int64 { return b.waitUS(0, nowUS) }

func (b *bucket) reshape(to shape, nowUS int64) {
	*b = bucket{shape: to, sinceUS: nowUS, latestUS: nowUS, taken: min(b.used(nowUS), to.capacity)}
}

func (b *bucket) clone() tally {
	twin := *b
	return &twin
}
