package main

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"
)

const (
	point = `{"lat": 52.520008, "lon": 13.404954, "id": "p"}`
	// paragraph has an escape about every 200 bytes, and a few letters that are not ASCII.
	paragraph = `The ferry leaves at nine, and the café by the quay opens an hour before that. Tickets are sold on board, ` +
		`so there is no need to queue, but the upper deck fills early whenever the weather is fair.\n`

	streamEvents = 500
	streamCost   = 12 + streamEvents
)

func points(bodyBytes int) int { return bodyBytes / len(point+", ") }

func (w workload) body() []byte {
	if !w.prompt {
		return fmt.Appendf(nil, `{"sources": [%s], "targets": [%s]}`, point, strings.Repeat(point+", ", points(w.bodyBytes)-1)+point)
	}
	const messages = 4
	message := `{"role": "user", "content": "` + strings.Repeat(paragraph, w.bodyBytes/messages/len(paragraph)) + `"}`
	return fmt.Appendf(nil, `{"model": "small", "messages": [%s], "max_tokens": 1}`, strings.Repeat(message+", ", messages-1)+message)
}

func (w workload) cost() int64 {
	switch {
	case w.stream != noStream:
		return streamCost
	case w.prompt:
		return 1
	}
	return int64(max(points(w.bodyBytes), 1))
}

// stream is how server-sent events are framed.
type stream uint8

const (
	noStream stream = iota
	inOnePiece
	inChunks
)

func (w workload) response() []byte {
	const head = "HTTP/1.1 200 OK\r\n"
	if w.stream == noStream {
		return []byte(head + "content-length: 2\r\n\r\nok")
	}
	const start = head + "content-type: text/event-stream\r\n"
	if w.stream == inOnePiece {
		body := bytes.Join(events(), nil)
		return fmt.Appendf(nil, start+"content-length: %d\r\n\r\n%s", len(body), body)
	}
	response := []byte(start + "transfer-encoding: chunked\r\n\r\n")
	for _, event := range append(events(), nil) {
		response = fmt.Appendf(response, "%x\r\n%s\r\n", len(event), event)
	}
	return response
}

// events are shaped as a chat completion's, and come to 100 KB.
func events() (all [][]byte) {
	const event = `data: {"id":"chatcmpl-4bX9","object":"chat.completion.chunk","created":1790000000,"model":"small","choices":[%s],"usage":%s}` + "\n\n"
	words := strings.Fields(paragraph)
	for i := range streamEvents {
		choice := `{"index":0,"delta":{"content":" ` + words[i%len(words)] + `"},"logprobs":null,"finish_reason":null}`
		all = append(all, fmt.Appendf(nil, event, choice, "null"))
	}
	usage := fmt.Sprintf(`{"prompt_tokens":%d,"completion_tokens":%d}`, streamCost-streamEvents, streamEvents)
	return append(all, fmt.Appendf(nil, event, "", usage), []byte("data: [DONE]\n\n"))
}

// upload sends one large prompt, after a pause.
func upload(ctx context.Context, c *contender, size int, pause time.Duration) error {
	body := workload{prompt: true, bodyBytes: size}.body()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+c.proxy.Address+"/v1/prompt", bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header = http.Header{"Authorization": {"Bearer " + keyOf(1)}, "Content-Type": {"application/json"}}
	time.Sleep(pause)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	if response.Body.Close(); response.StatusCode != http.StatusOK {
		return fmt.Errorf("the upload got status %d", response.StatusCode)
	}
	return nil
}
