package sdks

import (
	"cmp"
	"fmt"
	"maps"
	"strconv"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

const (
	openAI    = "openai"
	anthropic = "anthropic"
)

// outputLimit is each SDK's name for the most tokens that an answer may have.
var outputLimit = map[string]string{openAI: "max_completion_tokens", anthropic: "max_tokens"}

const (
	question  = "How deep is the sea, and how do we know?"
	paragraph = "I am writing a short piece for a school magazine about the ocean, and my readers are about twelve years old. " +
		"They already know that the sea covers most of the planet, but they have never thought about what lies under it. " +
		"Please explain where the deepest places are, why they formed there, and what kinds of creatures manage to live in them. " +
		"I would also like a few sentences on how people first measured the depth, and how the work is done now. " +
		"Keep the language simple, avoid long lists of numbers, and finish with a question that a class could discuss."
)

// prompt is a call to the language model. The zero value asks for a short answer, whole.
type prompt struct {
	model, text string
	stream      bool
	// params are more arguments for the SDK, and headers are for the demo API.
	params, headers object
	// closeAfter counts the chunks that have text.
	closeAfter    int
	closeAtFinish bool
}

// long has the model say all that it is allowed to.
func (p prompt) long() prompt {
	p.headers = maps.Collect(maps.All(p.headers))
	p.headers["Demo-Tokens"] = strconv.Itoa(longOutput)
	return p
}

// result is what an SDK made of a call.
type result struct {
	Attempts []struct {
		Status int
		// These are in seconds.
		RetryAfter, At float64
	}
	Text                              string
	Deltas, UsageChunks, OutputTokens int
	Error                             struct {
		Class string
		Body  object
	}
}

func (r result) statuses() string {
	statuses := make([]int, len(r.Attempts))
	for i, attempt := range r.Attempts {
		statuses[i] = attempt.Status
	}
	return fmt.Sprint(statuses)
}

// begin starts a call, and gives a function that waits for its result.
func (r rig) begin(t *testing.T, sdk string, account harness.Account, p prompt) func() result {
	t.Helper()
	params := object{
		"model":          cmp.Or(p.model, model),
		"messages":       []object{{"role": "user", "content": cmp.Or(p.text, question)}},
		outputLimit[sdk]: longOutput,
	}
	if maps.Copy(params, p.params); p.stream {
		params["stream"] = true
	}
	arguments := r.arguments(account, p.headers)
	maps.Copy(arguments, object{"params": params, "closeAfter": p.closeAfter, "closeAtFinish": p.closeAtFinish})
	var got result
	done := make(chan error, 1)
	go func() { done <- r.driver.call(t.Context(), sdk, arguments, &got) }()
	return func() result {
		t.Helper()
		harness.Must(t, <-done)
		return got
	}
}

// ask makes a call that must succeed at the first attempt.
func (r rig) ask(t *testing.T, sdk string, account harness.Account, p prompt) result {
	t.Helper()
	got := r.begin(t, sdk, account, p)()
	if got.statuses() != "[200]" || got.Error.Class != "" {
		t.Fatalf("the SDK got %+v", got)
	}
	return got
}
