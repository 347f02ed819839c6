package demoapi

import (
	"encoding/json"
	"net/http"
)

type rpcCall struct {
	ID     json.RawMessage
	Method string
}

// answerRPC plays a blockchain node that knows every method.
func answerRPC(body []byte) answer {
	calls := make([]rpcCall, 1)
	single := json.Unmarshal(body, &calls[0]) == nil
	if !single && json.Unmarshal(body, &calls) != nil {
		return objectAnswer(http.StatusOK, rpcError(nil, -32700, "Parse error"))
	}
	var results []object
	for _, call := range calls {
		switch {
		case call.Method == "":
			results = append(results, rpcError(call.ID, -32600, "Invalid Request"))
		case call.ID != nil: // A notification gets no answer.
			results = append(results, object{"jsonrpc": "2.0", "id": call.ID, "result": "0x1"})
		}
	}
	switch {
	case len(results) == 0:
		return answer{status: http.StatusNoContent}
	case single:
		return objectAnswer(http.StatusOK, results[0])
	}
	return objectAnswer(http.StatusOK, results)
}

func rpcError(id json.RawMessage, code int, message string) object {
	return object{"jsonrpc": "2.0", "id": id, "error": object{"code": code, "message": message}}
}
