package demoapi

import (
	"bytes"
	"compress/gzip"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// splitPause keeps a body's two parts from arriving as one.
const splitPause = 20 * time.Millisecond

// send writes an answer in the way that the request's Demo headers ask for.
func (a *API) send(w http.ResponseWriter, r *http.Request, record *Request, answer answer) {
	ask := r.Header.Get
	if delay, err := time.ParseDuration(ask("Demo-Delay")); err == nil {
		await(r, time.After(delay))
	}
	a.hold(r, ask("Demo-Hold"))
	if ask("Demo-Drop") == "all" {
		panic(http.ErrAbortHandler)
	}

	if status, err := strconv.Atoi(ask("Demo-Status")); err == nil && status >= 200 && status < 600 {
		answer.status = status
	}
	if answer.contentType != "" {
		w.Header().Set("Content-Type", answer.contentType)
	}
	setFields(w, "", answer.header, r.Header.Values("Demo-Header"))
	if body := ask("Demo-Body"); body != "" {
		answer.body, answer.events, answer.tokens = []byte(body), nil, Tokens{}
	}
	if ask("Demo-Gzip") != "" {
		w.Header().Set("Content-Encoding", "gzip")
		answer.body, answer.events = compress(answer.body), nil
	}
	a.note(func() { record.Status, record.Tokens = answer.status, answer.tokens })
	w.WriteHeader(answer.status)

	// A write fails only when the client has left, and then nothing remains to do.
	flush := func() { _ = http.NewResponseController(w).Flush() }
	cut := 0
	if ask("Demo-Split")+ask("Demo-Split-After")+ask("Demo-Hold-Rest")+ask("Demo-Drop") != "" {
		cut = cutPoint(answer, r.Header)
		a.write(w, record, answer, 0, cut)
		flush()
		await(r, time.After(splitPause))
		a.hold(r, ask("Demo-Hold-Rest"))
		if ask("Demo-Drop") == "rest" {
			panic(http.ErrAbortHandler)
		}
	}
	a.write(w, record, answer, cut, len(answer.body))
	a.note(func() { record.Tokens.Sent = record.Tokens.Output })
	if answer.trailers != nil || ask("Demo-Trailer") != "" {
		flush() // Or HTTP/1.1 would send a length, and no trailers.
		setFields(w, http.TrailerPrefix, answer.trailers, r.Header.Values("Demo-Trailer"))
	}
}

// setFields sets an answer's own headers or trailers, and then those that were asked for as "Name: value".
func setFields(w http.ResponseWriter, prefix string, own http.Header, asked []string) {
	for name, values := range own {
		w.Header()[prefix+name] = values
	}
	for _, line := range asked {
		name, value, _ := strings.Cut(line, ":")
		w.Header()[prefix+http.CanonicalHeaderKey(name)] = []string{strings.TrimSpace(value)}
	}
}

// write sends a range of the body, and flushes each event that ends in it.
func (a *API) write(w http.ResponseWriter, record *Request, answer answer, from, to int) {
	writeUpTo := func(end, tokens int) {
		a.note(func() { record.SentBytes, record.Tokens.Sent = end, record.Tokens.Sent+tokens })
		_, _ = w.Write(answer.body[from:end])
		from = end
	}
	for _, event := range answer.events {
		if from < event.end && event.end <= to {
			writeUpTo(event.end, event.tokens)
			_ = http.NewResponseController(w).Flush()
		}
	}
	writeUpTo(to, 0)
}

func (a *API) hold(r *http.Request, name string) {
	if name != "" {
		await(r, a.gate(name))
	}
}

// await abandons the request if its client leaves first.
func await[T any](r *http.Request, event <-chan T) {
	select {
	case <-event:
	case <-r.Context().Done():
		panic(http.ErrAbortHandler)
	}
}

func cutPoint(answer answer, asked http.Header) int {
	if count, err := strconv.Atoi(asked.Get("Demo-Split-After")); err == nil && len(answer.events) > 0 {
		if count < 0 {
			count += len(answer.events)
		}
		if count <= 0 {
			return 0
		}
		return answer.events[min(count, len(answer.events))-1].end
	}
	body, inside := answer.body, asked.Get("Demo-Split")
	if at := bytes.LastIndex(body, []byte(inside)); inside != "" && at >= 0 {
		return at + len(inside)/2
	}
	return len(body) / 2
}

func compress(body []byte) []byte {
	var packed bytes.Buffer
	writer := gzip.NewWriter(&packed)
	_, _ = writer.Write(body) // A Buffer cannot fail.
	writer.Close()
	return packed.Bytes()
}
