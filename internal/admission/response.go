package admission

import (
	"slices"
	"strconv"
	"time"

	"github.com/allotproxy/allot/internal/grpcweb"
	"github.com/allotproxy/allot/shared/terms"
)

// Outcome is how a call ended.
type Outcome uint8

const (
	// Completed has a whole response with a status of success.
	Completed Outcome = iota
	// ClientLeft was cut short by the client, which hung up or let its own deadline pass.
	ClientLeft
	// UpstreamFailed has a status of failure, or a response that the upstream broke off or never began.
	UpstreamFailed
	// TimedOut is for EndResponse only: the proxy gave up waiting for the rest of the response.
	TimedOut
)

func (o Outcome) String() string {
	return [...]string{"completed", "client_left", "upstream_failed", "timed_out"}[o]
}

// Response is how far the upstream's response has come.
type Response struct {
	// Status is zero until the upstream answers.
	Status int
	// Priced is true if a cost or a hold's id depends on what follows the headers.
	Priced bool
	// Complete is true when no more of it will come.
	Complete bool
	// Read is true if ReadResponseChunk needs the body. Edited is true if it may also change it.
	Read, Edited bool
	// Elapsed is the time from the request's arrival to the response's headers, and then to its end.
	Elapsed time.Duration

	ended Outcome
	// isGRPC is true for gRPC-Web too. Either says how it ended only after its messages.
	isGRPC, hasGRPCStatus, hasBody bool
	grpcStatus                     GRPCStatus
	web                            *grpcweb.Reader
}

// NeedsResponseHeaders reports whether ReadResponseHead needs more than the status.
func (r *Request) NeedsResponseHeaders() bool {
	return r.Call.NeedsResponse() || r.Head.protocol != plainHTTP
}

// ReadResponseHead takes the response's status and headers, which it does not keep.
func (r *Request) ReadResponseHead(status int, headers [][2]string) {
	response := &r.Response
	response.Status = status
	// The response's own type counts, or a caller could get HTTP's rules set aside.
	if kind := protocolOf(header(headers, "content-type")); kind != plainHTTP && r.Head.protocol != plainHTTP {
		if response.isGRPC = true; kind != grpc {
			response.web = &grpcweb.Reader{Text: kind == grpcWebText}
		}
		response.readGRPCStatus(headers)
	}
	if r.Call.NeedsResponse() {
		response.Priced = r.Call.ResponseHeaders(status, headers)
		response.Read, response.Edited = r.Call.ResponseUse()
		// Without a sign of trailers, the response's headers can show the cost.
		if response.isGRPC || header(headers, "trailer") != "" {
			response.Priced = response.Priced || r.Call.LacksResponseHeader()
		}
	}
	response.Read = response.Read || response.web != nil
}

// ReadResponseChunk takes the next piece of a body that is Read. It gives what the client should get in its place.
func (r *Request) ReadResponseChunk(chunk []byte, last bool) []byte {
	if web := r.Response.web; web != nil {
		web.Write(chunk)
	}
	r.Response.hasBody = r.Response.hasBody || len(chunk) > 0
	return r.Call.EditResponse(chunk, last)
}

// CountResponseChunk stands in for ReadResponseChunk where the body is not Read.
func (r *Request) CountResponseChunk(size int) {
	r.Response.hasBody = r.Response.hasBody || size > 0
	r.Call.ResponseSize(size)
}

// ReadResponseTrailers takes the response's trailers, which it does not keep.
func (r *Request) ReadResponseTrailers(trailers [][2]string) {
	if r.Response.isGRPC {
		r.Response.readGRPCStatus(trailers)
	}
	r.Call.ResponseTrailers(trailers)
}

// EndResponse says that nothing more will be learnt of the call, and why.
func (r *Request) EndResponse(how Outcome) {
	response := &r.Response
	response.Complete, response.ended = true, how
	if response.web != nil {
		response.hasBody = response.web.HasMessage()
		if trailers, whole := response.web.Trailers(); whole {
			r.ReadResponseTrailers(trailers)
		}
	}
	if response.Priced {
		r.Call.ResponseEnd()
	}
}

// Outcome says how the call ended or, before EndResponse, what its status implies.
func (r *Request) Outcome() Outcome {
	response := &r.Response
	expired := response.ended == TimedOut || response.hasGRPCStatus && response.grpcStatus == grpcDeadlineExceeded
	switch {
	case response.Status != 0 && !terms.IsSuccess(r.Rules.Policy, response.Status):
		return UpstreamFailed
	case expired && response.isGRPC && r.deadlinePassed():
		return ClientLeft
	case response.hasGRPCStatus && terms.IsSuccess(r.Rules.Policy, response.grpcStatus.httpStatus()):
		return Completed
	case response.hasGRPCStatus, response.ended == TimedOut, response.Status == 0 && response.ended == Completed:
		return UpstreamFailed
	}
	return response.ended
}

// succeeded is the test of `charge_on: success`. An HTTP call passes it by its status, and a gRPC call by
// its own. A gRPC call that the client left has no status, and passes if the client got anything.
func (r *Request) succeeded() bool {
	if !r.Response.isGRPC {
		return terms.IsSuccess(r.Rules.Policy, r.Response.Status)
	}
	outcome := r.Outcome()
	return outcome == Completed || outcome == ClientLeft && r.Response.hasBody
}

func (r *Response) awaitsGRPCStatus() bool { return r.isGRPC && !r.hasGRPCStatus && !r.Complete }

func (r *Response) readGRPCStatus(headers [][2]string) {
	if text := header(headers, "grpc-status"); text != "" {
		code, err := strconv.ParseUint(text, 10, 8)
		if r.hasGRPCStatus, r.grpcStatus = true, GRPCStatus(code); err != nil {
			r.grpcStatus = grpcUnknown
		}
	}
}

func header(headers [][2]string, name string) string {
	if i := slices.IndexFunc(headers, func(header [2]string) bool { return header[0] == name }); i >= 0 {
		return headers[i][1]
	}
	return ""
}
