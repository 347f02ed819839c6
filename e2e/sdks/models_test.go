//nolint:thelper // These are whole tests, whose failures should name their own lines.
package sdks

import (
	"math"
	"strconv"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
	"github.com/allotproxy/allot/shared/amount"
)

// tolerance is how far the charge for an interrupted stream may be from what the upstream counted.
const tolerance = 0.25

// testModels has what both policies for language models must do.
func (r rig) testModels(t *testing.T, tariff tariff) {
	g := group{t: t}
	defer g.Wait()
	for _, sdk := range tariff.sdks {
		for name, p := range completedCalls(sdk) {
			g.run("completed/"+sdk+"/"+name, func(t *testing.T) { r.completed(t, tariff, sdk, p) })
		}
		for size, text := range map[string]string{"question": question, "paragraph": paragraph} {
			for name, p := range interruptedCalls(sdk, text) {
				g.run("interrupted/"+sdk+"/"+size+"/"+name, func(t *testing.T) { r.interrupted(t, tariff, sdk, p) })
			}
		}
		g.run("a spent month fails at once/"+sdk, func(t *testing.T) { r.spentMonth(t, tariff, sdk) })
	}
}

func completedCalls(sdk string) map[string]prompt {
	cache := object{"Demo-Cached": "67"}
	if sdk == anthropic {
		cache["Demo-Cache-Written"] = "31"
	}
	calls := map[string]prompt{
		"plain":           {},
		"gzip":            {headers: object{"Demo-Gzip": "yes"}},
		"streamed":        prompt{stream: true}.long(),
		"cached":          {text: paragraph, headers: cache},
		"cached streamed": {text: paragraph, headers: cache, stream: true},
	}
	if sdk == openAI {
		for name, include := range map[string]bool{"usage asked for": true, "usage declined": false} {
			calls[name] = prompt{stream: true, params: object{"stream_options": object{"include_usage": include}}}
		}
	}
	return calls
}

func (r rig) completed(t *testing.T, tariff tariff, sdk string, p prompt) {
	account := r.Plane.NewAccount(t, tariff.plan)
	got := r.ask(t, sdk, account, p)
	request := r.served(t, account, 1)[0]
	harness.Must(t, harness.Equal("whether input was cached", request.Tokens.Cached > 0, p.headers["Demo-Cached"] != nil))
	r.Plane.AwaitUsed(t, account.ID, tariff.limit, tariff.owed(request).String())

	wantTokens := request.Tokens.Output
	if sdk == openAI && p.stream {
		harness.Must(t, harness.Equal("the number of chunks with text", got.Deltas, request.Tokens.Output))
		wantChunks := 1
		if options, _ := p.params["stream_options"].(object); options["include_usage"] != true {
			wantChunks, wantTokens = 0, 0
		}
		harness.Must(t, harness.Equal("the number of usage chunks", got.UsageChunks, wantChunks))
	}
	harness.Must(t, harness.Equal("the output that the SDK was told of", got.OutputTokens, wantTokens))
}

// interruptedCalls have the upstream stop where the client will close, so that its count is no race.
func interruptedCalls(sdk, text string) map[string]prompt {
	// These are the events before the first text, and the chunks of text in all.
	preamble, chunks := 1, longOutput
	if sdk == anthropic {
		preamble, chunks = 3, longOutput/4
	}
	stopAfter := func(events int, p prompt) prompt {
		p.text, p.stream = text, true
		p.headers = object{"Demo-Split-After": strconv.Itoa(events), "Demo-Hold-Rest": "ever"}
		return p.long()
	}
	return map[string]prompt{
		"after 2 chunks": stopAfter(preamble+2, prompt{closeAfter: 2}),
		"midway":         stopAfter(preamble+chunks/2, prompt{closeAfter: chunks / 2}),
		"at the finish":  stopAfter(preamble+chunks+1, prompt{closeAtFinish: true}),
	}
}

func (r rig) interrupted(t *testing.T, tariff tariff, sdk string, p prompt) {
	account := r.Plane.NewAccount(t, tariff.plan)
	got := r.ask(t, sdk, account, p)
	harness.Must(t, harness.Equal("the output that the SDK was told of", got.OutputTokens, 0))
	request := r.served(t, account, 1)[0]
	var used string
	harness.Eventually(t, func() error {
		used = r.Plane.Used(t, account.ID, tariff.limit)
		return harness.Equal("whether anything is charged", used != "0", true)
	})
	charged, err := amount.Parse(used)
	harness.Must(t, err)
	owed := tariff.owed(request)
	excess := float64(charged-owed) / float64(owed)
	t.Logf("%d tokens in and %d out: charged %v for %v, %+.1f%%", request.Tokens.Input, request.Tokens.Sent, charged, owed, 100*excess)
	if math.Abs(excess) > tolerance {
		t.Errorf("the charge is more than %.0f%% out", 100*tolerance)
	}
}
