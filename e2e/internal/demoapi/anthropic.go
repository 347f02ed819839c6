package demoapi

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
)

// deltaTokens is how many tokens share an event, since Anthropic does not send them singly.
const deltaTokens = 4

func anthropicError(message string) answer {
	return objectAnswer(http.StatusBadRequest, object{"type": "error", "error": object{"type": "invalid_request_error", "message": message}})
}

func createMessage(header http.Header, body []byte) answer {
	var request struct {
		prompt
		System content
	}
	if err := json.Unmarshal(body, &request); err != nil {
		return anthropicError(err.Error())
	}
	if request.MaxTokens < 1 {
		return anthropicError("max_tokens: Field required")
	}
	g := generate(header, request.tokens()+request.System.tokens, request.MaxTokens)
	stopReason := "end_turn"
	if g.truncated {
		stopReason = "max_tokens"
	}
	message := func(content []object, stopReason any, outputTokens int) object {
		usage := object{
			"input_tokens": g.Input - g.Cached - g.CacheWritten, "output_tokens": outputTokens, "service_tier": "standard",
			"cache_read_input_tokens": g.Cached, "cache_creation_input_tokens": g.CacheWritten,
		}
		return object{
			"id": "msg_demo", "type": "message", "role": "assistant", "model": request.Model,
			"content": content, "stop_reason": stopReason, "stop_sequence": nil, "usage": usage,
		}
	}
	if !request.Stream {
		return modelAnswer(g.Tokens, message([]object{{"type": "text", "text": strings.Join(g.text, "")}}, stopReason, g.Output))
	}

	stream := eventStream(g.Tokens)
	send := func(kind string, tokens int, fields object) {
		fields["type"] = kind
		stream.add("event: "+kind+"\ndata: "+encode(fields)+"\n\n", tokens)
	}
	// The real stream too claims a token of output before there is any.
	send("message_start", 0, object{"message": message([]object{}, nil, 1)})
	send("content_block_start", 0, object{"index": 0, "content_block": object{"type": "text", "text": ""}})
	send("ping", 0, object{})
	for tokens := range slices.Chunk(g.text, deltaTokens) {
		send("content_block_delta", len(tokens), object{"index": 0, "delta": object{"type": "text_delta", "text": strings.Join(tokens, "")}})
	}
	send("content_block_stop", 0, object{"index": 0})
	// It may repeat the input's counts here, but a policy must not depend on that.
	send("message_delta", 0, object{"delta": object{"stop_reason": stopReason, "stop_sequence": nil}, "usage": object{"output_tokens": g.Output}})
	send("message_stop", 0, object{})
	return stream
}
