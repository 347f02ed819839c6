package wasmhost

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strconv"
	"time"
)

// maxCallResponseBytes is http.async_response_buffer_limit.
const maxCallResponseBytes = 32 << 20

// callResponse is what an HTTP call's callback can read.
type callResponse struct {
	headers headers
	body    []byte
}

// httpCall fails in Envoy's three ways: at once and with no callback, when the
// cluster has no host; with Envoy's own 503 or 504, when no response begins; and
// with no headers at all, when a response begins and does not end.
func (v *vm) httpCall(args []uint64) status {
	addresses, known := v.host.config.Clusters[v.text(args[0], args[1])]
	list := decodeHeaders(v.view(args[2], args[3]))
	body := bytes.Clone(v.view(args[4], args[5]))
	timeout := time.Duration(int32(args[8])) * time.Millisecond
	if !known || timeout < 0 || list.get(":method") == "" || list.get(":path") == "" || list.get(":authority") == "" {
		return statusBadArgument
	}
	if len(addresses) == 0 {
		return statusInternalFailure
	}
	address := addresses[v.host.nextAddress.Add(1)%uint64(len(addresses))]
	list.set("content-length", strconv.Itoa(len(body)))
	list.set("x-envoy-internal", "true")
	v.lastCallID++
	id := v.lastCallID
	v.put32(args[9], id)

	// Whichever context makes a call, the root context owns it.
	root := v.effective.root
	go func() {
		response := v.host.exchange(root.life, address, list, body, timeout)
		v.thread.do(func() {
			if root.life.Err() != nil {
				return
			}
			v.callResponse = &response
			v.call(root.id, "proxy_on_http_call_response", uint64(id), uint64(len(response.headers)), uint64(len(response.body)), 0)
		})
	}()
	return statusOK
}

func (h *Host) exchange(ctx context.Context, address string, list headers, body []byte, timeout time.Duration) callResponse {
	if timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	var content io.Reader
	if len(body) > 0 {
		content = bytes.NewReader(body)
	}
	response, err := h.roundTrip(ctx, h.http1, address, list, content)
	if err != nil {
		failure := upstreamFailure
		if ctx.Err() != nil {
			failure = localReply{status: http.StatusGatewayTimeout, body: "upstream request timeout"}
		}
		return callResponse{failure.httpHeaders(), []byte(failure.body)}
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxCallResponseBytes+1))
	if err != nil || len(answer) > maxCallResponseBytes {
		return callResponse{}
	}
	return callResponse{responseHeaders(response), answer}
}
