package sdks

import (
	"github.com/allotproxy/allot/e2e/internal/demoapi"
	"github.com/allotproxy/allot/shared/amount"
)

// tariff is what an example policy means to charge, stated with none of its expressions.
type tariff struct {
	sdks        []string
	plan, limit string
	// small is a quota with room for one call of longOutput tokens, and not for two.
	small string
	// spent is the type of each SDK's error once that quota is used up.
	spent map[string]string
	// The prices of a token, in billionths of the limit's unit.
	input, cached, cacheWritten, output int64
}

const (
	model      = "cedar-lite"
	longOutput = 200
)

var (
	tokenTariff = tariff{
		sdks: []string{openAI}, plan: "free", limit: "tokens", small: "tokens=1000",
		spent: map[string]string{openAI: "limit_exceeded"},
		input: 1e9, cached: 1e9, output: 3e9,
	}
	dollarTariff = tariff{
		sdks: []string{openAI, anthropic}, plan: "trial", limit: "usd", small: "usd=0.0012",
		spent: map[string]string{openAI: "insufficient_quota", anthropic: "rate_limit_error"},
		input: 800, cached: 80, cacheWritten: 1000, output: 4000,
	}
)

// owed prices what the upstream counted and sent. Each call is rounded up to a millionth.
func (p tariff) owed(requests ...demoapi.Request) (sum amount.Amount) {
	for _, request := range requests {
		n := request.Tokens
		billionths := int64(n.Input-n.Cached-n.CacheWritten)*p.input + int64(n.Cached)*p.cached +
			int64(n.CacheWritten)*p.cacheWritten + int64(n.Sent)*p.output
		sum += amount.Amount((billionths + 999) / 1000)
	}
	return sum
}
