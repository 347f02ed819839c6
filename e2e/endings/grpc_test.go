//nolint:thelper // These are whole tests, whose failures should name their own lines.
package endings

import (
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

type text = wrapperspb.StringValue

var protocols = map[string]connect.ClientOption{"gRPC": connect.WithGRPC(), "gRPC-Web": connect.WithGRPCWeb()}

// service sends one message, unless it is told to fail at once, and then ends as the request says.
var service = connect.NewServerStreamHandler("/", func(ctx context.Context, request *connect.Request[text], stream *connect.ServerStream[text]) error {
	ending := request.Msg.Value
	if ending == "fail at once" {
		return connect.NewError(connect.CodeInternal, errors.New("no"))
	}
	if ending == "crash" {
		panic(http.ErrAbortHandler)
	}
	stream.ResponseTrailer().Set("x-cost", "42")
	if err := stream.Send(wrapperspb.String("result")); err != nil {
		return err
	}
	switch ending {
	case "fail in the trailers":
		return connect.NewError(connect.CodeInternal, errors.New("no"))
	case "break off":
		panic(http.ErrAbortHandler)
	case "pass the deadline":
		<-ctx.Done()
		return connect.NewError(connect.CodeDeadlineExceeded, errors.New("late"))
	case "time out by itself":
		return connect.NewError(connect.CodeDeadlineExceeded, errors.New("late"))
	case "go on":
		<-ctx.Done()
	}
	return nil
})

// call reads a stream to its end, or only its first message if the service would go on.
func (c customer) call(t *testing.T, protocol connect.ClientOption, method, ending string) (trailers http.Header, err error) {
	request := connect.NewRequest(wrapperspb.String(ending))
	for name, values := range c.Header {
		request.Header()[name] = values
	}
	switch ending {
	case "pass the deadline":
		request.Header().Set("grpc-timeout", "400m")
	case "time out by itself", "go on":
		request.Header().Set("grpc-timeout", "1H")
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	defer cancel()
	stream, err := connect.NewClient[text, text](c.HTTP2().HTTP, c.URL+"/test.Service/"+method, protocol).CallServerStream(ctx, request)
	harness.Must(t, err)
	for stream.Receive() && ending != "go on" {
		want(t, "the message", stream.Msg().Value, "result")
	}
	return stream.ResponseTrailer(), stream.Err()
}

func (r *rig) failedGRPCCalls(t *testing.T) {
	for name, protocol := range protocols {
		c := r.customer(t, service)
		var log []logged
		for _, ending := range []string{"fail at once", "fail in the trailers", "crash", "break off", "time out by itself"} {
			if _, err := c.call(t, protocol, "Flat", ending); err == nil {
				t.Errorf("%s, %s: the client saw no failure", name, ending)
			}
			log = append(log, logged{Cost: "units=0", Decision: "admitted", Outcome: "upstream_failed"})
		}
		// A client that has its message pays, whether it then cancels or lets its own deadline pass.
		for _, ending := range []string{"go on", "pass the deadline"} {
			_, _ = c.call(t, protocol, "Flat", ending) // The log says how it ended.
			log = append(log, logged{Cost: "units=5", Decision: "admitted", Outcome: "client_left"})
		}
		_, err := c.call(t, protocol, "Flat", "succeed")
		harness.Must(t, err)
		c.awaitLogged(t, append(log, logged{Cost: "units=5", Decision: "admitted"})...)
		c.awaitUsed(t, "units", "15")
		c.awaitUsed(t, "jobs", "3")
	}
}

func (r *rig) costInATrailer(t *testing.T) {
	for name, protocol := range protocols {
		c := r.customer(t, service)
		trailers, err := c.call(t, protocol, "Metered", "succeed")
		harness.Must(t, err)
		if name == "gRPC" {
			want(t, "the cost that the client sees", trailers.Get("x-cost"), "")
		}
		c.awaitUsed(t, "units", "42")
		_, err = c.call(t, protocol, "Metered", "fail at once")
		want(t, name+"'s status, which the price reads", connect.CodeOf(err), connect.CodeInternal)
	}
}

func (r *rig) grpcRefusals(t *testing.T) {
	for name, protocol := range protocols {
		c := r.customer(t, service, "units=4")
		_, err := c.call(t, protocol, "Premium", "succeed")
		want(t, name, err.Error(), "permission_denied: Your plan does not include premium.")
		_, err = c.call(t, protocol, "Flat", "succeed")
		want(t, name, err.Error(), "resource_exhausted: This request costs 5, more than the whole units limit of 4. Waiting will not help.")
		c.Header.Del("Authorization")
		_, err = c.call(t, protocol, "Flat", "succeed")
		want(t, name, connect.CodeOf(err), connect.CodeUnauthenticated)
	}
	response := r.customer(t, service).Want(t, http.StatusOK, "POST /test.Service/Premium", "AAAAAAA=", "Content-Type: application/grpc-web-text")
	frame, err := base64.StdEncoding.DecodeString(response.Body)
	harness.Must(t, err)
	want(t, "the content type", response.Header.Get("Content-Type"), "application/grpc-web-text")
	want(t, "whether the text has the status", frame[0] == 0x80 && strings.HasPrefix(string(frame[5:]), "grpc-status:7\r\n"), true)
}
