package demoapi

import (
	"bytes"
	"cmp"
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
	for _, line := range r.Header.Values("Demo-Header") {
		name, value, _ := strings.Cut(line, ":")
		w.Header().Set(name, strings.TrimSpace(value))
	}
	body := []byte(cmp.Or(ask("Demo-Body"), answer.body))
	if ask("Demo-Gzip") != "" {
		w.Header().Set("Content-Encoding", "gzip")
		body = compress(body)
	}
	a.note(func() { record.Status = answer.status })
	w.WriteHeader(answer.status)

	// A write fails only when the client has left, and then nothing remains to do.
	if ask("Demo-Split")+ask("Demo-Hold-Rest")+ask("Demo-Drop") != "" {
		cut := cutPoint(body, ask("Demo-Split"))
		_, _ = w.Write(body[:cut])
		_ = http.NewResponseController(w).Flush()
		await(r, time.After(splitPause))
		a.hold(r, ask("Demo-Hold-Rest"))
		if ask("Demo-Drop") == "rest" {
			panic(http.ErrAbortHandler)
		}
		body = body[cut:]
	}
	_, _ = w.Write(body)
	for _, line := range r.Header.Values("Demo-Trailer") {
		_ = http.NewResponseController(w).Flush() // Or HTTP/1.1 would send a length, and no trailers.
		name, value, _ := strings.Cut(line, ":")
		w.Header().Set(http.TrailerPrefix+name, strings.TrimSpace(value))
	}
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

func cutPoint(body []byte, inside string) int {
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
