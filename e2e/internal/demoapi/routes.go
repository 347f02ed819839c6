package demoapi

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"github.com/coder/websocket"
)

// defaultTimelineItems is what a timeline analyses unless `?items=` says otherwise.
const defaultTimelineItems = 12

const progress = "data: {\"step\": \"planning\"}\n\ndata: {\"step\": \"done\"}\n\n"

// answer knows the routes whose responses a policy reads, and echoes the others.
func (a *API) answer(r *http.Request, body []byte, bodyBytes int64) answer {
	path := r.URL.Path
	switch route := r.Method + " " + path; {
	case path == "/v1/weather/timeline":
		items, err := strconv.Atoi(r.URL.Query().Get("items"))
		if err != nil {
			items = defaultTimelineItems
		}
		return jsonAnswer(http.StatusOK, `{"summary": "dry", "items_analyzed": %d}`, items)
	case route == "POST /v1/weather/watches":
		return jsonAnswer(http.StatusCreated, `{"id": %s}`, a.newID("watch"))
	case r.Method == http.MethodDelete:
		return answer{status: http.StatusNoContent}
	case route == "POST /v1/client/jobs":
		return jsonAnswer(http.StatusAccepted, `{"id": %s, "state": "queued"}`, a.newID("job"))
	case route == "POST /v1/client/jobs/batch":
		return a.submitBatch(body)
	case route == "POST /v1/client/datasets/upload":
		return jsonAnswer(http.StatusCreated, `{"id": %s, "bytes": %d}`, a.newID("dataset"), bodyBytes)
	case strings.HasSuffix(path, "/stream"):
		return answer{status: http.StatusOK, contentType: "text/event-stream", body: []byte(progress)}
	case route == "POST /v1/chat/completions":
		return completeChat(r.Header, body)
	case route == "POST /v1/embeddings":
		return embed(body)
	case route == "POST /v1/messages":
		return createMessage(r.Header, body)
	case route == "POST /" && bytes.Contains(body, []byte(`"jsonrpc"`)):
		return answerRPC(body)
	case strings.HasPrefix(path, "/search.v1."), strings.HasPrefix(path, "/grpc.health.v1."):
		return a.answerGRPC(r, body)
	}
	return jsonAnswer(http.StatusOK, `{"method": %s, "path": %s}`, encode(r.Method), encode(path))
}

func (a *API) newID(kind string) string {
	return encode(kind + "_" + strconv.FormatInt(a.lastID.Add(1), 10))
}

func (a *API) submitBatch(body []byte) answer {
	var batch struct{ Jobs []json.RawMessage }
	if err := json.Unmarshal(body, &batch); err != nil {
		return jsonAnswer(http.StatusBadRequest, `{"error": %s}`, encode(err.Error()))
	}
	ids := make([]string, len(batch.Jobs))
	for i := range ids {
		ids[i] = a.newID("job")
	}
	return jsonAnswer(http.StatusAccepted, `{"ids": [%s]}`, strings.Join(ids, ", "))
}

// echo returns each WebSocket message to its sender.
func echo(w http.ResponseWriter, r *http.Request) {
	socket, err := websocket.Accept(w, r, nil)
	if err != nil {
		return // Accept has answered.
	}
	defer socket.CloseNow() //nolint:errcheck // The peer has gone by then.
	socket.SetReadLimit(16 << 20)
	for {
		kind, message, err := socket.Read(r.Context())
		if err != nil || socket.Write(r.Context(), kind, message) != nil {
			return
		}
	}
}
