package wasmhost

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

// localReply is a response that no upstream gave.
type localReply struct {
	status  int
	body    string
	headers headers
	// grpcStatus is derived from status when negative.
	grpcStatus int
}

var upstreamFailure = localReply{
	status:     http.StatusServiceUnavailable,
	body:       "upstream connect error or disconnect/reset before headers",
	grpcStatus: -1,
}

func (r localReply) httpHeaders() headers {
	list := append(headers{{":status", strconv.Itoa(r.status)}}, r.headers...)
	list.set("content-length", strconv.Itoa(len(r.body)))
	if r.body == "" {
		list.remove("content-type")
	} else if list.get("content-type") == "" {
		list.set("content-type", "text/plain")
	}
	return list
}

// grpcStatuses is Envoy's mapping. Any other HTTP status is UNKNOWN.
var grpcStatuses = map[int]int{400: 13, 401: 16, 403: 7, 404: 12, 429: 14, 502: 14, 503: 14, 504: 14}

func (r localReply) grpcHeaders() headers {
	const unknown = 2
	if r.grpcStatus < 0 {
		r.grpcStatus = cmp.Or(grpcStatuses[r.status], unknown)
	}
	list := append(headers{{":status", "200"}}, r.headers...)
	list.set("content-type", "application/grpc")
	list.set("grpc-status", strconv.Itoa(r.grpcStatus))
	if r.body != "" {
		list.set("grpc-message", percentEncode(r.body))
	}
	return list
}

// isGRPC is false for gRPC-Web, whose local replies are plain HTTP.
func isGRPC(contentType string) bool {
	return contentType == "application/grpc" || strings.HasPrefix(contentType, "application/grpc+")
}

// percentEncode is Envoy's, which escapes ~ though gRPC does not ask for that.
func percentEncode(message string) string {
	var encoded []byte
	for _, b := range []byte(message) {
		if b < ' ' || b >= '~' || b == '%' {
			encoded = fmt.Appendf(encoded, "%%%02X", b)
		} else {
			encoded = append(encoded, b)
		}
	}
	return string(encoded)
}
