//nolint:thelper // These are whole tests, whose failures should name their own lines.
package endings

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

const (
	messages  = "POST /v1/messages"
	embed     = "POST /v1/embeddings"
	errorJSON = `{"type": "error", "error": {"message": "overloaded"}}`
)

func event(data string) string { return "data: " + data + "\n\n" }

// asking is a streamed request of one part, padded so that it is estimated at 1,000 tokens apart from the part's data.
func asking(part, data string) string {
	body := `{"model": "cedar-2", "stream": true, "max_tokens": 100, "messages": [{"content": [` + part + `]}]}`
	return strings.Replace(body, "DATA", data, 1) + strings.Repeat(" ", 4080-len(body)+len("DATA"))
}

// estimate is a call that the client leaves once it has the events, unless it is to complete.
type estimate struct {
	line, body string
	events     []string
	completes  bool
	// The call is charged for these tokens.
	input, output int
}

func (e estimate) check(t *testing.T, r *rig, plan, cost string) {
	expected := logged{Cost: cost, Decision: "admitted"}
	var c customer
	if e.completes {
		contentType := "application/json"
		if strings.HasPrefix(e.events[0], "data:") {
			contentType = eventStream
		}
		c = r.customerOn(t, plan, answer(contentType, e.events...))
		if c.Want(t, http.StatusOK, e.line, e.body); e.input > 0 {
			expected.Outcome, expected.Estimated = "completed", "true"
		}
	} else {
		upstream, sent := stalling(eventStream, e.events...)
		c = r.customerOn(t, plan, upstream)
		c.leaveAfter(t, len(strings.Join(e.events, "")), sent, e.line, e.body)
		expected.Outcome, expected.Estimated = "client_left", "true"
	}
	c.awaitLogged(t, expected)
}

var (
	question = asking(`{"type": "text", "text": "DATA"}`, "")
	base64s  = strings.Repeat("A", 600_000)
	// tenTokens are 45 characters.
	tenTokens = strings.Repeat("x", 45)
)

func chatEstimates() map[string]estimate {
	chunk := func(field string, input int) []string {
		return []string{event(fmt.Sprintf(`{"choices": [{"delta": {%q: %q}}], "usage": {"prompt_tokens": %d, "completion_tokens": 0}}`, field, tenTokens, input))}
	}
	return map[string]estimate{
		"zeros for usage":      {chat, question, chunk("content", 0), false, 1000, 10},
		"zeros to the end":     {chat, question, chunk("content", 0), true, 1000, 10},
		"zero for the output":  {chat, question, chunk("content", 1000), false, 1000, 10},
		"reasoning_content":    {chat, question, []string{event(`{"choices": [{"delta": {"reasoning_content": "` + tenTokens + `"}}]}`)}, false, 1000, 10},
		"reasoning":            {chat, question, chunk("reasoning", 0), false, 1000, 10},
		"a PDF":                {chat, asking(`{"type": "file", "file": {"file_data": "DATA"}}`, base64s), nil, false, 1750, 0},
		"a recording":          {chat, asking(`{"type": "input_audio", "input_audio": {"data": "DATA"}}`, base64s), nil, false, 1750, 0},
		"a ping and an error":  {chat, question, []string{event(`{"type": "ping"}`), event(errorJSON)}, true, 0, 0},
		"a token and an error": {chat, question, []string{tokenEvent, event(errorJSON)}, true, 1000, 2},
	}
}

func (r *rig) tokenEstimates(t *testing.T) {
	for name, e := range chatEstimates() {
		t.Run(name, func(t *testing.T) { e.check(t, r, "free", fmt.Sprint("tokens=", e.input+3*e.output)) })
	}
}

// This and the cases below run under examples/llm-reseller.yaml, where a million tokens of cedar-2 cost $3 in and $15 out.
func (r *rig) resellerEstimates(t *testing.T) {
	const (
		image = `{"type": "image", "source": {"type": "base64", "data": "DATA"}}`
		pdf   = `{"type": "document", "source": {"type": "base64", "data": "DATA"}}`
	)
	start := func(input int) string {
		return event(fmt.Sprintf(`{"type": "message_start", "message": {"usage": {"input_tokens": %d, "output_tokens": 0}}}`, input))
	}
	delta := `{"delta": {"text": "` + tenTokens + `"}`
	all := chatEstimates()
	for name, e := range map[string]estimate{
		"an image":                 {messages, asking(image, base64s), nil, false, 1750, 0},
		"a PDF":                    {messages, asking(pdf, base64s), nil, false, 1750, 0},
		"an image from a tool":     {messages, asking(`{"type": "tool_result", "content": [`+image+`]}`, base64s), nil, false, 1750, 0},
		"a PDF from a tool":        {messages, asking(`{"type": "tool_result", "content": [`+pdf+`]}`, base64s), nil, false, 1750, 0},
		"an image in a document":   {messages, asking(`{"type": "document", "source": {"type": "content", "content": [`+image+`]}}`, base64s), nil, false, 1750, 0},
		"text from a tool":         {messages, asking(`{"type": "tool_result", "content": "DATA"}`, base64s), nil, false, 151_000, 0},
		"a document of text":       {messages, asking(`{"type": "document", "source": {"type": "text", "data": "DATA"}}`, base64s), nil, false, 151_000, 0},
		"zeros for usage":          {messages, question, []string{start(0), event(delta + `, "usage": {"output_tokens": 0}}`)}, false, 1000, 10},
		"the input that was given": {messages, question, []string{start(700), event(delta + "}")}, false, 700, 10},
		"a ping and an error":      {messages, question, []string{event(`{"type": "ping"}`), event(errorJSON)}, true, 0, 0},
		"a start and an error":     {messages, question, []string{start(700), event(errorJSON)}, true, 700, 0},
		"only an error":            {embed, question, []string{errorJSON}, true, 0, 0},
		"no usage":                 {embed, question, []string{`{"data": []}`}, true, 1000, 0},
	} {
		all[e.line[len("POST /v1/"):]+"/"+name] = e
	}
	for name, e := range all {
		t.Run(name, func(t *testing.T) { e.check(t, r, "metered", fmt.Sprint("usd=", float64(3*e.input+15*e.output)/1e6)) })
	}
}

func errorType(t *testing.T, body string) string {
	var refusal struct{ Error struct{ Type string } }
	harness.Must(t, json.Unmarshal([]byte(body), &refusal))
	return refusal.Error.Type
}

func (r *rig) anthropicErrors(t *testing.T) {
	c := r.customerOn(t, "trial", answer("application/json", "{}"))
	want(t, "an unknown model", errorType(t, c.Want(t, http.StatusNotFound, messages, `{"model": "none"}`).Body), "not_found_error")
	want(t, "a model outside the plan", errorType(t, c.Want(t, http.StatusForbidden, messages, question).Body), "permission_error")
	want(t, "the same for OpenAI", errorType(t, c.Want(t, http.StatusForbidden, chat, question).Body), "model_not_in_plan")
}

func (r *rig) reservedOnAnotherProxy(t *testing.T) {
	if r.proxy.Host != harness.Envoy {
		t.Skip("the other hosts would add only the time that a second proxy takes to start")
	}
	const large = `{"model": "aster-mini", "stream": true, "max_tokens": 3000}` // It reserves $0.006.
	upstream, _ := stalling(eventStream, tokenEvent)
	c := r.customerOn(t, "trial", upstream, "usd=0.01")
	other := *c.Client
	other.URL = harness.StartProxy(t, r.options).Client(harness.Account{}).URL

	running, err := c.Open(t.Context(), chat, strings.NewReader(large))
	harness.Must(t, err)
	defer running.Body.Close()
	want(t, "the running call's status", running.StatusCode, http.StatusOK)
	refusal := other.Want(t, http.StatusTooManyRequests, chat, large)
	want(t, "the error", errorType(t, refusal.Body), "rate_limit_exceeded")
	want(t, "the wait", refusal.Header.Get("Retry-After"), "2")
	want(t, "x-should-retry", refusal.Header.Get("X-Should-Retry"), "")

	harness.Must(t, running.Body.Close())
	harness.Eventually(t, func() error {
		retried, err := other.Open(t.Context(), chat, strings.NewReader(large))
		if err != nil {
			return err
		}
		defer retried.Body.Close()
		return harness.Equal("the status once the call has ended", retried.StatusCode, http.StatusOK)
	})
}
