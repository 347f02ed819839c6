//nolint:thelper // These are whole tests, whose failures should name their own lines.
package endings

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// These cases run under examples/llm.yaml, where a call costs its input and three times its output.

const (
	chat        = "POST /v1/chat/completions"
	eventStream = "text/event-stream"
	tokenEvent  = `data: {"choices": [{"delta": {"content": "tok "}}], "usage": null}` + "\n\n"
	finishEvent = `data: {"choices": [{"delta": {}, "finish_reason": "stop"}], "usage": null}` + "\n\n"
	doneEvent   = "data: [DONE]\n\n"
)

func prompt(tokens int, settings string) string {
	return `{"model": "any", "messages": [{"role": "user", "content": "` + strings.Repeat("tok ", tokens) + `"}], ` + settings + `}`
}

func usageEvent(input, output int) string {
	return fmt.Sprintf(`data: {"choices": [], "usage": {"prompt_tokens": %d, "completion_tokens": %d}}`+"\n\n", input, output)
}

// model streams one token, waits to be let on, and gives its usage only if it was asked to.
func model(goOn <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var request struct {
			Messages []struct{ Content string }
			Options  struct {
				Usage bool `json:"include_usage"`
			} `json:"stream_options"`
		}
		body, err := io.ReadAll(r.Body)
		if err != nil || json.Unmarshal(body, &request) != nil {
			http.Error(w, "bad body", http.StatusTeapot)
			return
		}
		w.Header().Set("Content-Type", eventStream)
		send(w, tokenEvent)
		if <-goOn; request.Options.Usage {
			usage := usageEvent(len(request.Messages[0].Content)/4, 1)
			send(w, finishEvent+usage[:20], usage[20:], doneEvent)
		} else {
			send(w, finishEvent, doneEvent)
		}
	}
}

func (r *rig) askingForUsage(t *testing.T) {
	const stream = `"max_tokens": 1, "stream": true`
	plain := prompt(90_000, stream)
	for name, test := range map[string]struct {
		body   io.Reader
		header []string
		asked  bool
	}{
		"not asked":      {body: strings.NewReader(plain)},
		"asked":          {body: strings.NewReader(prompt(90_000, stream+`, "stream_options": {"include_usage": true}`)), asked: true},
		"declined":       {body: strings.NewReader(prompt(90_000, stream+`, "stream_options": {"include_usage": false}`))},
		"null options":   {body: strings.NewReader(prompt(90_000, stream+`, "stream_options": null`))},
		"sent in chunks": {body: io.MultiReader(strings.NewReader(plain))},
		"gzipped":        {body: strings.NewReader(compress(plain)), header: []string{"Content-Encoding: gzip"}},
	} {
		t.Run(name, func(t *testing.T) {
			goOn := make(chan struct{})
			c := r.customer(t, model(goOn))
			response, err := c.Open(t.Context(), chat, test.body, test.header...)
			harness.Must(t, err)
			defer response.Body.Close()
			want(t, "the status", response.StatusCode, http.StatusOK)

			// The upstream has not gone on, so this can only have been passed as it came.
			events := bufio.NewReader(response.Body)
			first, err := events.Peek(len(tokenEvent))
			harness.Must(t, err)
			want(t, "the first event", string(first), tokenEvent)
			close(goOn)
			all, err := io.ReadAll(events)
			harness.Must(t, err)
			expected := tokenEvent + finishEvent
			if test.asked {
				expected += usageEvent(90_000, 1)
			}
			want(t, "the stream", string(all), expected+doneEvent)
			c.awaitUsed(t, "tokens", "90003")
		})
	}
}

func (r *rig) interruptedStreams(t *testing.T) {
	before := r.estimates(t)
	// The estimates have 5 tokens of the JSON around the prompt in them.
	for name, test := range map[string]struct {
		input, maxTokens int
		events           []string
		cost             int
	}{
		"after two chunks":   {1000, 16_000, []string{tokenEvent, tokenEvent}, 1011},
		"at finish_reason":   {90_000, 100, append(slices.Repeat([]string{tokenEvent}, 100), finishEvent), 90_308},
		"before the headers": {1000, 16_000, nil, 1005},
	} {
		t.Run(name, func(t *testing.T) {
			upstream, sent := stalling(eventStream, test.events...)
			c := r.customer(t, upstream)
			c.leaveAfter(t, len(strings.Join(test.events, "")), sent, chat, prompt(test.input, `"stream": true, "max_tokens": `+strconv.Itoa(test.maxTokens)))
			c.awaitLogged(t, logged{"tokens=" + strconv.Itoa(test.cost), "admitted", "client_left", "true"})
			c.awaitUsed(t, "tokens", strconv.Itoa(test.cost))
		})
	}
	harness.Eventually(t, func() error { return harness.Equal("the estimates counted", r.estimates(t)-before, 3) })

	const streamed = `"stream": true, "max_tokens": 16000`
	upstream, sent := stalling(eventStream, tokenEvent, usageEvent(1000, 1), doneEvent)
	c := r.customer(t, upstream)
	c.leaveAfter(t, len(tokenEvent+doneEvent), sent, chat, prompt(1000, streamed))
	c.awaitLogged(t, logged{"tokens=1003", "admitted", "client_left", ""})

	c = r.customer(t, answer(eventStream, `data: {"error": {"message": "overloaded"}}`+"\n\n", doneEvent))
	c.Want(t, http.StatusOK, chat, prompt(1000, streamed))
	c.awaitLogged(t, logged{Cost: "tokens=0", Decision: "admitted"})
}

func (r *rig) estimates(t *testing.T) uint64 {
	metrics, err := r.proxy.Metrics(t.Context())
	harness.Must(t, err)
	return metrics["allot.estimated"]
}

func (r *rig) reservations(t *testing.T) {
	upstream, _ := stalling(eventStream, tokenEvent)
	c := r.customer(t, upstream)
	for _, settings := range []string{`"max_completion_tokens": 100000`, `"n": 8, "max_tokens": 30000`, `"max_tokens": 1, "max_completion_tokens": 40000`} {
		refusal := c.Want(t, http.StatusTooManyRequests, chat, prompt(1000, settings))
		want(t, "x-should-retry", refusal.Header.Get("X-Should-Retry"), "false")
	}

	large := prompt(10, `"max_tokens": 20000`)
	running, err := c.Open(t.Context(), chat, strings.NewReader(large))
	harness.Must(t, err)
	defer running.Body.Close()
	refusal := c.Want(t, http.StatusTooManyRequests, chat, large)
	want(t, "the wait for a running call", refusal.Header.Get("Retry-After"), "2")
	want(t, "x-should-retry", refusal.Header.Get("X-Should-Retry"), "")

	c = r.customer(t, answer("application/json", `{"usage": {"prompt_tokens": 100000, "completion_tokens": 0}}`))
	c.Want(t, http.StatusOK, chat, large)
	want(t, "x-should-retry in a spent month", c.Want(t, http.StatusTooManyRequests, chat, large).Header.Get("X-Should-Retry"), "false")
}

func (r *rig) largeImage(t *testing.T) {
	c := r.customer(t, answer("application/json", `{"usage": {"prompt_tokens": 800, "completion_tokens": 10}}`))
	image := `{"type": "image_url", "image_url": {"url": "data:image/png;base64,` + strings.Repeat("AAAA", 1<<20) + `"}}`
	c.Want(t, http.StatusOK, chat, `{"messages": [{"content": "Look."}, {"content": null}, {"content": [{"type": "text", "text": "What is this?"}, `+image+`]}]}`)
	c.awaitUsed(t, "tokens", "830")
}
