//go:build wasip1 && tinygo

package plugin

import (
	"encoding/binary"
	"math"
	"strconv"
	"strings"
	"unicode/utf8"
	"unsafe"

	"github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm"

	"github.com/allotproxy/allot/filter/core"
	"github.com/allotproxy/allot/filter/internal/bridge"
)

// This file makes a stream a core.FullStream.

func (s *stream) Enter() bool { return proxywasm.SetEffectiveContext(s.id) == nil }

func property(path ...string) (string, bool) {
	value, err := proxywasm.GetProperty(path)
	return unsafe.String(unsafe.SliceData(value), len(value)), err == nil
}

func (*stream) Address() string {
	address, _ := property("source", "address")
	return address
}

func (*stream) Claim(metadata, claim string) (string, bool) {
	value, ok := property("metadata", "filter_metadata", "envoy.filters.http.jwt_authn", metadata, claim)
	// A numeric claim arrives as the eight bytes of a double, which are no account's id.
	if len(value) == 8 && (!utf8.ValidString(value) || strings.ContainsFunc(value, func(c rune) bool { return c < ' ' })) {
		number := math.Float64frombits(binary.LittleEndian.Uint64([]byte(value)))
		// From 2^53 on, a double stands for several numbers, and so for several accounts.
		if whole := int64(number); float64(whole) == number && math.Abs(number) < 1<<53 {
			return strconv.FormatInt(whole, 10), true
		}
	}
	return value, ok && value != ""
}

func (*stream) RequestBody(size int) []byte { return read(proxywasm.GetHttpRequestBody, size) }

func (*stream) ResponseBody(size int) []byte { return read(proxywasm.GetHttpResponseBody, size) }

func read(get func(start, size int) ([]byte, error), size int) []byte {
	if size == 0 {
		return nil
	}
	body, err := get(0, size)
	logFailure("read a body", err)
	return body
}

func (*stream) SetRequestHeader(name, value string) {
	if value == "" {
		logFailure("remove a header", proxywasm.RemoveHttpRequestHeader(name))
	} else {
		logFailure("set a header", proxywasm.ReplaceHttpRequestHeader(name, value))
	}
}

func (*stream) Resume() { logFailure("resume a request", proxywasm.ResumeHttpRequest()) }

func (*stream) Reply(status int, headers [][2]string, body []byte, grpcStatus int) {
	logFailure("send a reply", proxywasm.SendHttpResponse(uint32(status), headers, body, int32(grpcStatus)))
}

func (*stream) ResponseStatus() int {
	text, _ := proxywasm.GetHttpResponseHeader(":status")
	status, _ := strconv.Atoi(text) // Zero is no success.
	return status
}

func (*stream) ResponseHeaders() [][2]string {
	headers, err := proxywasm.GetHttpResponseHeaders()
	logFailure("read the response's headers", err)
	return headers
}

func (*stream) SetResponseHeader(name, value string) {
	if value == "" {
		logFailure("remove a header", proxywasm.RemoveHttpResponseHeader(name))
	} else {
		logFailure("set a header", proxywasm.ReplaceHttpResponseHeader(name, value))
	}
}

func (*stream) AddResponseHeader(name, value string) {
	logFailure("add a header", proxywasm.AddHttpResponseHeader(name, value))
}

func (*stream) Annotate(account, cost, decision string) {
	for _, note := range [...][2]string{{"allot_account", account}, {"allot_cost", cost}, {"allot_decision", decision}} {
		setFilterState(note[0], note[1])
	}
}

func (*stream) AnnotateEnding(outcome string, estimated bool) {
	if setFilterState("allot_outcome", outcome); estimated {
		setFilterState("allot_estimated", "true")
	}
}

func setFilterState(name, value string) {
	if value != "" {
		logFailure("set filter state", proxywasm.SetProperty([]string{name}, unsafe.Slice(unsafe.StringData(value), len(value))))
	}
}

func (*stream) SetRequestBody(body []byte) {
	logFailure("replace a body", bridge.ReplaceBody(bridge.RequestBody, body))
}

func (*stream) SetResponseBody(body []byte) {
	logFailure("replace a body", bridge.ReplaceBody(bridge.ResponseBody, body))
}

func (*stream) ResponseTrailers() [][2]string {
	trailers, err := proxywasm.GetHttpResponseTrailers()
	logFailure("read the response's trailers", err)
	return trailers
}

func (*stream) RemoveResponseTrailer(name string) {
	logFailure("remove a trailer", proxywasm.RemoveHttpResponseTrailer(name))
}

// Envoy's response flags, by their names in its access log.
const (
	timeoutFlags = 1<<2 | 1<<19               // UT, UMSDR
	brokenFlags  = 1<<3 | 1<<4 | 1<<6 | 1<<23 // LR, UR, UC, UPE
)

func (*stream) Interruption() core.Interruption {
	if details, _ := property("response", "code_details"); details == "internal_redirect" {
		return core.Redirected
	}
	var flags uint64
	if value, _ := property("response", "flags"); len(value) == 8 {
		flags = binary.LittleEndian.Uint64([]byte(value))
	}
	switch {
	case flags&timeoutFlags != 0:
		return core.UpstreamTimedOut
	case flags&brokenFlags != 0:
		return core.UpstreamBroke
	}
	return core.ClientLeft
}

// IsRedirect goes by the router's own count, since a client could send the x-envoy-original-url header.
func (*stream) IsRedirect() bool {
	_, found := property("filter_state", "num_internal_redirects")
	return found
}
