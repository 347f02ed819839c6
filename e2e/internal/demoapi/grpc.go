package demoapi

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

const (
	// A frame starts with a byte of flags, and four bytes of length.
	framePrefixBytes = 5
	webTrailersFlag  = 0x80

	defaultResults = 3
	maxResults     = 1000
	costPerResult  = 2

	grpcInternal      = 13
	grpcUnimplemented = 12
)

// grpcReply is a method's answer, whichever protocol carries it. Messages are raw bytes.
type grpcReply struct {
	status           int
	messages         []string
	header, trailers http.Header
}

// answerGRPC serves examples/grpc.yaml over gRPC and both formats of gRPC-Web.
func (a *API) answerGRPC(r *http.Request, body []byte) answer {
	contentType := r.Header.Get("Content-Type")
	web, text := strings.HasPrefix(contentType, "application/grpc-web"), strings.HasPrefix(contentType, "application/grpc-web-text")
	if text {
		body, _ = base64.StdEncoding.AppendDecode(nil, body) // What is left of a bad one is no whole frame.
	}
	reply := a.call(r, body)
	reply.status = cmp.Or(number(r.Header, "Demo-Grpc-Status"), reply.status)
	reply.trailers.Set("Grpc-Status", strconv.Itoa(reply.status))
	if reply.status != 0 {
		reply.trailers.Set("Grpc-Message", "The demo failed the call.")
	}

	out := answer{status: http.StatusOK, contentType: contentType, header: reply.header}
	if len(reply.messages) == 0 || r.Header.Get("Demo-Trailers-Only") != "" {
		maps.Copy(out.header, reply.trailers)
		return out
	}
	send := func(flags byte, content string) {
		frame := append(binary.BigEndian.AppendUint32([]byte{flags}, uint32(len(content))), content...)
		if text {
			frame = base64.StdEncoding.AppendEncode(nil, frame)
		}
		out.add(string(frame), 0)
	}
	for _, message := range reply.messages {
		send(0, message)
	}
	if !web {
		out.trailers = reply.trailers
		return out
	}
	var lines strings.Builder
	for _, name := range slices.Sorted(maps.Keys(reply.trailers)) {
		fmt.Fprintf(&lines, "%s: %s\r\n", strings.ToLower(name), reply.trailers.Get(name))
	}
	send(webTrailersFlag, lines.String())
	return out
}

func (a *API) call(r *http.Request, frame []byte) grpcReply {
	reply := grpcReply{header: http.Header{}, trailers: http.Header{}}
	if len(frame) < framePrefixBytes || int(binary.BigEndian.Uint32(frame[1:])) != len(frame)-framePrefixBytes {
		reply.status = grpcInternal
		return reply
	}
	switch message := string(frame[framePrefixBytes:]); r.URL.Path {
	case "/search.v1.Search/Get", "/search.v1.Search/Export":
		reply.messages = []string{message}
	case "/search.v1.Search/Query":
		results := min(cmp.Or(number(r.Header, "Demo-Results"), defaultResults), maxResults)
		for i := range results {
			reply.messages = append(reply.messages, fmt.Sprintf("result %d for %s\n", i+1, message))
		}
		reply.trailers.Set("X-Cost", strconv.Itoa(costPerResult*results))
	case "/search.v1.Search/CreateIndex", "/search.v1.Search/DeleteIndex":
		reply.messages = []string{message}
		reply.header.Set("Index-Id", message)
	case "/grpc.health.v1.Health/Check":
		reply.messages = []string{"\x08\x01"} // status: SERVING
	default:
		reply.status = grpcUnimplemented
	}
	return reply
}
