package demoapi

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"maps"
	"net/http"
	"strings"
)

// created is the same in every answer, so that two can be compared.
const created = 1_800_000_000

func openAIError(message string) answer {
	return objectAnswer(http.StatusBadRequest, object{"error": object{"message": message, "type": "invalid_request_error", "param": nil, "code": nil}})
}

func completeChat(header http.Header, body []byte) answer {
	var request struct {
		prompt
		MaxCompletionTokens int `json:"max_completion_tokens"`
		StreamOptions       *struct {
			IncludeUsage bool `json:"include_usage"`
		} `json:"stream_options"`
	}
	if err := json.Unmarshal(body, &request); err != nil {
		return openAIError(err.Error())
	}
	if request.StreamOptions != nil && !request.Stream {
		return openAIError("The 'stream_options' parameter is only allowed when 'stream' is enabled.")
	}
	c := completion{
		generation: generate(header, request.tokens(), cmp.Or(request.MaxCompletionTokens, request.MaxTokens)),
		model:      cmp.Or(request.Model, "demo"),
	}
	if request.Stream {
		return c.stream(request.StreamOptions != nil && request.StreamOptions.IncludeUsage)
	}
	message := object{"role": "assistant", "content": strings.Join(c.text, ""), "refusal": nil, "annotations": []object{}}
	choice := object{"index": 0, "message": message, "logprobs": nil, "finish_reason": c.finishReason()}
	return modelAnswer(c.Tokens, c.wrap("chat.completion", object{"choices": []object{choice}, "usage": c.usage()}))
}

type completion struct {
	generation
	model string
}

func (c completion) wrap(kind string, fields object) object {
	whole := object{"id": "chatcmpl-demo", "object": kind, "created": created, "model": c.model, "service_tier": "default", "system_fingerprint": nil}
	maps.Copy(whole, fields)
	return whole
}

func (c completion) finishReason() string {
	if c.truncated {
		return "length"
	}
	return "stop"
}

func (c completion) usage() object {
	return object{
		"prompt_tokens": c.Input, "completion_tokens": c.Output, "total_tokens": c.Input + c.Output,
		"prompt_tokens_details":     object{"cached_tokens": c.Cached, "audio_tokens": 0},
		"completion_tokens_details": object{"reasoning_tokens": 0, "audio_tokens": 0},
	}
}

func (c completion) stream(includeUsage bool) answer {
	stream := eventStream(c.Tokens)
	send := func(tokens int, fields object) {
		stream.add("data: "+encode(c.wrap("chat.completion.chunk", fields))+"\n\n", tokens)
	}
	sendDelta := func(tokens int, delta object, finishReason any) {
		fields := object{"choices": []object{{"index": 0, "delta": delta, "logprobs": nil, "finish_reason": finishReason}}}
		if includeUsage {
			fields["usage"] = nil
		}
		send(tokens, fields)
	}
	sendDelta(0, object{"role": "assistant", "content": "", "refusal": nil}, nil)
	for _, token := range c.text {
		sendDelta(1, object{"content": token}, nil)
	}
	sendDelta(0, object{}, c.finishReason())
	if includeUsage {
		send(0, object{"choices": []object{}, "usage": c.usage()})
	}
	stream.add("data: [DONE]\n\n", 0)
	return stream
}

func embed(body []byte) answer {
	var request struct {
		Model          string
		Input          json.RawMessage
		EncodingFormat string `json:"encoding_format"`
	}
	if err := json.Unmarshal(body, &request); err != nil {
		return openAIError(err.Error())
	}
	texts := make([]string, 1)
	if json.Unmarshal(request.Input, &texts[0]) != nil && json.Unmarshal(request.Input, &texts) != nil {
		return openAIError("'input' must be a string or a list of strings.")
	}
	vector := []float32{0.5, -0.5, 0.5, -0.5}
	var embedding any = vector
	if request.EncodingFormat == "base64" {
		packed, _ := binary.Append(nil, binary.LittleEndian, vector) // Floats have a fixed size.
		embedding = base64.StdEncoding.EncodeToString(packed)
	}
	var tokens Tokens
	data := []object{}
	for i, text := range texts {
		tokens.Input += len(tokenize(text))
		data = append(data, object{"object": "embedding", "index": i, "embedding": embedding})
	}
	usage := object{"prompt_tokens": tokens.Input, "total_tokens": tokens.Input}
	return modelAnswer(tokens, object{"object": "list", "model": request.Model, "data": data, "usage": usage})
}
