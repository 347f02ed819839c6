package rates

import (
	_ "embed" // For the scripts.
	"fmt"
	"net/url"

	"github.com/redis/go-redis/v9"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

var (
	//go:embed lua/request.lua
	requestLua string
	//go:embed lua/bucket.lua
	bucketLua string
	//go:embed lua/window.lua
	windowLua string
	//go:embed lua/inflight.lua
	inFlightLua string
	//go:embed lua/counter.lua
	counterLua string
	//go:embed lua/settle.lua
	settleLua string
	//go:embed lua/lend.lua
	lendLua string
	//go:embed lua/peek.lua
	peekLua string
)

// keyFormat changes whenever a released replica would misread the keys.
const keyFormat = 1

// kindScripts run one kind of counter. A bucket lends through takeTokens.
type kindScripts struct {
	name               string
	settle, lend, peek *redis.Script
}

var scripts = map[edgev1.Kind]kindScripts{
	edgev1.Kind_KIND_BUCKET:    {"bucket", script(bucketLua, settleLua), nil, script(bucketLua, peekLua)},
	edgev1.Kind_KIND_WINDOW:    {"window", script(windowLua, settleLua), script(windowLua, lendLua), script(windowLua, peekLua)},
	edgev1.Kind_KIND_IN_FLIGHT: {"inflight", script(inFlightLua, settleLua), script(inFlightLua, lendLua), script(inFlightLua, peekLua)},
}

// script joins the shared parts to one kind's tally and one step of an exchange.
func script(tally, step string) *redis.Script {
	constants := fmt.Sprintf(`local LEASE_LIFE_US, SEQUENCE_MEMORY_US, RECALL_INTERVAL_US = %d, %d, %d
local MAX_ENTRIES, WINDOW_SLICES, MAX_AMOUNT = %d, %d, %d
local OBSERVED, OPEN, SETTLED = %d, %d, %d
`, leaseLife.Microseconds(), sequenceMemory.Microseconds(), recallInterval.Microseconds(),
		maxEntries, windowSlices, terms.MaxRate, observed, open, settled)
	return redis.NewScript(constants + requestLua + tally + counterLua + step)
}

// counterKey names a counter. Its hash tag keeps an account's keys on one shard.
func counterKey(r *Request) string {
	return fmt.Sprintf("allot:%d:{%s}:%s:%x:%x", keyFormat, url.QueryEscape(r.Account), scripts[r.Kind].name, r.Limit, r.Key)
}

// levelKey is where a bucket's level is, unless the bucket is confined.
func levelKey(r *Request) string { return levelKeyPrefix + counterKey(r) }

// scriptKeys lists the keys that request.lua names, except for levelKey.
func scriptKeys(r *Request) []string {
	key := counterKey(r)
	if r.Kind == edgev1.Kind_KIND_BUCKET {
		return []string{key, key + ":due", key + ":level"}
	}
	return []string{key, key + ":due"}
}

// scriptArgs lists the arguments that request.lua reads, then the step's own.
func scriptArgs(r *Request, own ...int64) []any {
	args := []any{
		int64(r.Max), int64(r.Capacity), r.Span.Microseconds(),
		r.Proxy, fmt.Sprintf("%020d", r.Sequence), int64(r.Demand.Least), r.CarriesDebt,
	}
	for _, arg := range own {
		args = append(args, arg)
	}
	return args
}
