package endings

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"mime/multipart"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func compress(text string) string {
	var packed bytes.Buffer
	writer, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed) // The level is valid, and a Buffer cannot fail.
	_, _ = io.WriteString(writer, text)
	writer.Close()
	return packed.String()
}

func gzipped(contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		answer(contentType, body)(w, r)
	}
}

// embeddings is 700 vectors, whose usage comes last.
func embeddings() string {
	var body strings.Builder
	random := rand.New(rand.NewPCG(1, 2))
	body.WriteString(`{"data": [`)
	for range 700 {
		body.WriteString(`{"embedding": [`)
		for range 1535 {
			fmt.Fprintf(&body, "%.9f,", random.Float64())
		}
		body.WriteString(`0]},`)
	}
	return compress(body.String() + `{}], "usage": {"total_tokens": 350000}}`)
}

var largeResponse = sync.OnceValue(embeddings)

func (r *rig) responseFormats(t *testing.T) {
	const part, last = `{"text": "a", "usage": null}`, `{"usage": {"total_tokens": 350000}}`
	want(t, "whether the embeddings are over 4 MiB", len(largeResponse()) > 4<<20, true)
	for name, upstream := range map[string]http.HandlerFunc{
		"JSON Lines":         answer("application/x-ndjson", part+"\n", "not JSON\n", last[:9], last[9:]+"\n"),
		"unlabelled lines":   answer("application/json", part+"\n", last),
		"a streamed list":    answer("application/json", "["+part+"\n", ",\r\n"+last[:9], last[9:]+"]"),
		"gzipped lines":      gzipped("application/jsonl", compress(part+"\n"+last+"\n")),
		"gzipped embeddings": gzipped("application/json", largeResponse()),
	} {
		t.Run(name, func(t *testing.T) {
			c := r.customer(t, upstream)
			c.Want(t, http.StatusOK, "GET /usage", "", "Accept-Encoding: gzip")
			c.awaitUsed(t, "units", "350000")
		})
	}
}

func (r *rig) download(t *testing.T) {
	file := strings.Repeat("x", 250_000)
	c := r.customer(t, answer("application/zip", file, file))
	c.Want(t, http.StatusOK, "GET /download", "")
	c.awaitUsed(t, "units", "500")

	upstream, sent := stalling("application/zip", file)
	c = r.customer(t, upstream)
	c.leaveAfter(t, len(file), sent, "GET /download", "")
	c.awaitUsed(t, "units", "250")
}

func (r *rig) requestFormats(t *testing.T) {
	c := r.customer(t, answer("text/plain", "done"))
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	file, err := form.CreateFormFile("file", "speech.mp3")
	harness.Must(t, err)
	_, err = file.Write(bytes.Repeat([]byte("\r\n--\x00\xff"), 500_000))
	harness.Must(t, errors.Join(err, form.WriteField("model", "large-v3"), form.Close()))
	c.Want(t, http.StatusOK, "POST /model", body.String(), "Content-Type: "+form.FormDataContentType())
	c.Want(t, http.StatusOK, "POST /model", "model=mini&n=300", "Content-Type: application/x-www-form-urlencoded")
	c.Want(t, http.StatusOK, "POST /models/large-2:generate", "")

	for body, cause := range map[string]string{
		`{"model": "huge"}`:      "body.model is not one of the known values",
		`{"model": "Large-2"}`:   "body.model differs in letter case or spaces from a known value",
		`model=mini&model=large`: "body.model is given more than once",
	} {
		refusal := c.Want(t, http.StatusBadRequest, "POST /model", body, "Content-Type: application/x-www-form-urlencoded")
		want(t, "whether the refusal says that "+cause, strings.Contains(refusal.Body, cause), true)
	}
	c.awaitUsed(t, "units", "320")
}

func (r *rig) reservationBySize(t *testing.T) {
	c := r.customer(t, answer("text/plain", "no cost given"), "units=1000")
	for size, status := range map[int]int{400: http.StatusOK, 1001: http.StatusTooManyRequests} {
		body := strings.Repeat("x", size)
		c.Want(t, status, "POST /sized", body)
		// A reader of no known length is sent in chunks.
		response, err := c.Try(t.Context(), "POST /sized", io.MultiReader(strings.NewReader(body)))
		harness.Must(t, err)
		want(t, "the status without a Content-Length", response.Status, status)
	}
	c.awaitUsed(t, "units", "800")
}

func (r *rig) jsonRPC(t *testing.T) {
	const logs, other = `{"jsonrpc": "2.0", "id": 1, "method": "eth_getLogs"}`, `{"jsonrpc": "2.0", "id": 2, "method": "net_version"}`
	c := r.customer(t, answer("application/json", "{}"))
	for body, cost := range map[string]string{logs: "75", other: "1", "[" + logs + "," + other + "," + logs + "]": "151", "[]": "1"} {
		want(t, "the cost of "+body, c.Want(t, http.StatusOK, "POST /", body).Header.Get("X-Compute-Units"), cost)
	}
	refusal := c.Want(t, http.StatusForbidden, "POST /", "["+other+`, {"method": "debug_traceCall"}]`)
	want(t, "the refusal", refusal.Body,
		`{"jsonrpc":"2.0","id":null,"error":{"code":-32600,"message":"The debug and trace methods need the pro plan.","data":"method_not_in_plan"}}`)
	for _, body := range []string{
		`[{"method": "net_version", "method": "eth_getLogs"}]`, `[{"method": "net_version", "Method": "eth_getLogs"}]`,
		`{"method": "ETH_GETLOGS"}`, "[[" + logs + "]]", `[{"method": ["eth_getLogs"]}]`, other + logs,
	} {
		c.Want(t, http.StatusBadRequest, "POST /", body)
	}
	c.awaitUsed(t, "units", "228")
}
