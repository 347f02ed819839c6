package admission

import (
	"slices"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/internal/grpcweb"
	"github.com/allotproxy/allot/shared/render"
)

// protocol is what a Content-Type says that a call speaks on top of HTTP.
type protocol uint8

const (
	plainHTTP protocol = iota
	grpc
	grpcWeb
	grpcWebText
)

func protocolOf(contentType string) protocol {
	variant, found := strings.CutPrefix(contentType, "application/grpc")
	if !found {
		return plainHTTP
	}
	switch variant, _, _ = strings.Cut(variant, "+"); {
	case variant == "":
		return grpc
	case strings.HasPrefix(variant, "-web-text"):
		return grpcWebText
	case strings.HasPrefix(variant, "-web"):
		return grpcWeb
	case variant[0] == ';':
		return grpc
	}
	return plainHTTP
}

// GRPCStatus is one of gRPC's status codes.
type GRPCStatus int

// The codes that Allot answers with, or tells apart.
const (
	grpcUnknown           GRPCStatus = 2
	GRPCInvalidArgument   GRPCStatus = 3
	grpcDeadlineExceeded  GRPCStatus = 4
	GRPCPermissionDenied  GRPCStatus = 7
	GRPCResourceExhausted GRPCStatus = 8
	GRPCUnimplemented     GRPCStatus = 12
	GRPCUnavailable       GRPCStatus = 14
	GRPCUnauthenticated   GRPCStatus = 16
)

// httpStatus is the equivalent that google.rpc.Code gives, so that a policy's `success` covers gRPC too.
func (s GRPCStatus) httpStatus() int {
	statuses := [...]int{200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401}
	if int(s) >= len(statuses) {
		s = grpcUnknown
	}
	return statuses[s]
}

// GRPCStatusOf gives the code that tells a gRPC client of a refusal.
func GRPCStatusOf(why *render.Refusal) GRPCStatus {
	const forbidden = 403
	if why.Cause == render.BadRequest && why.Status == forbidden {
		return GRPCPermissionDenied
	}
	return [...]GRPCStatus{
		render.Exceeded:        GRPCResourceExhausted,
		render.NotInPlan:       GRPCPermissionDenied,
		render.TooLarge:        GRPCResourceExhausted,
		render.Unauthenticated: GRPCUnauthenticated,
		render.Suspended:       GRPCPermissionDenied,
		render.BadRequest:      GRPCInvalidArgument,
		render.NotFound:        GRPCUnimplemented,
		render.Unavailable:     GRPCUnavailable,
		render.Reserved:        GRPCResourceExhausted,
		render.OutOfCredit:     GRPCResourceExhausted,
		render.Ceiling:         GRPCResourceExhausted,
	}[why.Cause]
}

// TranslateReply puts one of Allot's own replies in the caller's protocol. For gRPC, Envoy
// does the rest: it sends the status that it is given, and the body as the message.
func (r *Request) TranslateReply(reply *render.Reply, status GRPCStatus) {
	if r.Head.protocol == plainHTTP {
		return
	}
	if reply.Message != "" {
		reply.Body = append(reply.Body[:0], reply.Message...)
	}
	if r.Head.protocol == grpc {
		return
	}
	// Envoy drops the content type of a reply without a body, so the trailers are the body as well as headers.
	trailers := [][2]string{{"grpc-status", strconv.Itoa(int(status))}, {"grpc-message", EscapeGRPCMessage(reply.Body)}}
	reply.Status, reply.Body = 200, grpcweb.AppendTrailers(reply.Body[:0], trailers, r.Head.protocol == grpcWebText)
	reply.Headers = slices.DeleteFunc(reply.Headers, func(header [2]string) bool { return header[0] == "content-type" })
	reply.Headers = append(append(reply.Headers, [2]string{"content-type", header(r.Head.Headers, "content-type")}), trailers...)
	if r.Head.Origin != "" {
		reply.Headers = append(reply.Headers, [2]string{"access-control-expose-headers", "grpc-status, grpc-message"})
	}
}

// EscapeGRPCMessage percent-encodes what a grpc-message cannot carry.
func EscapeGRPCMessage(message []byte) string {
	const digits = "0123456789ABCDEF"
	var escaped []byte
	for _, b := range message {
		if b < ' ' || b > '~' || b == '%' {
			escaped = append(escaped, '%', digits[b>>4], digits[b&0xf])
		} else {
			escaped = append(escaped, b)
		}
	}
	return string(escaped)
}
