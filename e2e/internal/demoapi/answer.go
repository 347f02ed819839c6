package demoapi

import (
	"encoding/json"
	"fmt"
	"net/http"
)

// answer is a response, before any Demo header has had its way.
type answer struct {
	status           int
	contentType      string
	header, trailers http.Header
	body             []byte
	// events are the parts of a stream, which are sent one at a time.
	events []event
	tokens Tokens
}

// event says where in the body a part ends, and how many tokens of output it has.
type event struct{ end, tokens int }

func (a *answer) add(text string, tokens int) {
	a.body = append(a.body, text...)
	a.events = append(a.events, event{len(a.body), tokens})
}

type object = map[string]any

func encode(value any) string {
	text, _ := json.Marshal(value) // The answers hold only what JSON can.
	return string(text)
}

// jsonAnswer takes a format whose arguments are numbers or valid JSON.
func jsonAnswer(status int, format string, args ...any) answer {
	return answer{status: status, contentType: "application/json", body: fmt.Appendf(nil, format+"\n", args...)}
}

func objectAnswer(status int, value any) answer { return jsonAnswer(status, "%s", encode(value)) }

func modelAnswer(tokens Tokens, value object) answer {
	whole := objectAnswer(http.StatusOK, value)
	whole.tokens = tokens
	return whole
}

func eventStream(tokens Tokens) answer {
	return answer{status: http.StatusOK, contentType: "text/event-stream", tokens: tokens}
}
