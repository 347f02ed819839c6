//go:build wasip1

// The probe is a filter that logs each callback and does what the request says.
//
// The header `probe` names the request. `probe-EVENT` lists the steps to take in
// that callback, a number being its result. The steps are in act.
package main

import (
	"encoding/binary"
	"strconv"
	"strings"
	"unsafe"
)

type request struct {
	id      uint32
	headers map[string]string
}

var (
	requests = map[uint32]*request{}
	calls    = map[uint32]*request{}
	// Host calls write their results here, where the stack's moves cannot reach.
	address, size, number uint32
	readings              [3]uint64
	allocation            []byte
)

func main() {}

func text(s string) unsafe.Pointer { return unsafe.Pointer(unsafe.StringData(s)) }

func length(s string) uint32 { return uint32(len(s)) }

func result() string { return string(allocation[:size]) }

func decimal(n uint32) string { return strconv.Itoa(int(n)) }

func pairs(list ...string) string {
	word := func(n int) string { return string([]byte{byte(n), byte(n >> 8), 0, 0}) }
	sizes := word(len(list) / 2)
	for _, item := range list {
		sizes += word(len(item))
	}
	return sizes + strings.Join(list, "\x00") + "\x00"
}

func (r *request) log(words ...string) {
	const info = 2
	line := "probe " + r.headers["probe"] + ": " + strings.Join(words, " ") + ";"
	proxyLog(info, text(line), length(line))
}

func (r *request) header(kind uint32, name string) string {
	if status := getHeader(kind, text(name), length(name), &address, &size); status != 0 {
		return "error " + decimal(status)
	}
	return result()
}

func (r *request) on(event string, details ...string) (action uint32) {
	r.log(append([]string{event}, details...)...)
	for step := range strings.FieldsSeq(r.headers["probe-"+event]) {
		if n, err := strconv.Atoi(step); err == nil {
			action = uint32(n)
		} else {
			r.act(step)
		}
	}
	return action
}

func (r *request) act(step string) {
	switch name, argument, _ := strings.Cut(step, "="); name {
	case "reply":
		headers := pairs("x-probe", "yes")
		message := "no"
		if argument == "odd" {
			message = "100% a/b ~ \u00e9\n"
		}
		sendLocalResponse(429, nil, 0, text(message), length(message), text(headers), length(headers), -1)
	case "request-body", "response-body":
		kind := map[string]uint32{"request-body": 0, "response-body": 1}[name]
		setBuffer(kind, 0, 1<<31-1, text(argument+" "), length(argument))
	case "unsize-request", "unsize-response":
		kind := map[string]uint32{"unsize-request": 0, "unsize-response": 2}[name]
		removeHeader(kind, text("content-length"), length("content-length"))
	case "response-header":
		r.log(argument, r.header(2, argument))
	case "take-trailer":
		r.log(argument, r.header(3, argument))
		removeHeader(3, text(argument), length(argument))
	case "flags":
		const path, downstreamFlags = "response\x00flags", 1<<14 | 1<<28
		getProperty(text(path), length(path), &address, &size)
		r.log("flags", strconv.FormatUint(binary.LittleEndian.Uint64(allocation)&^downstreamFlags, 16))
	case "continue":
		continueStream(0)
	case "close":
		closeStream(0)
	case "trap":
		panic("asked to trap")
	case "call":
		r.call(argument)
	case "path":
		r.log("path", r.header(0, ":path"))
	case "body":
		size = 0
		status := getBuffer(0, 0, 64, &address, &size)
		r.log("body", decimal(status), result())
	case "property":
		path := strings.ReplaceAll(argument, ".", "\x00")
		size = 0
		status := getProperty(text(path), length(path), &address, &size)
		host, _, _ := strings.Cut(result(), ":")
		r.log(argument, decimal(status), host)
	case "clocks":
		const wall, monotonic = 0, 1
		getCurrentTime(&readings[0])
		clockTimeGet(wall, 0, &readings[1])
		clockTimeGet(monotonic, 0, &readings[2])
		for _, reading := range readings {
			r.log("clock", strconv.FormatUint(reading, 10))
		}
	case "share":
		key := r.headers["probe"]
		set := func(cas uint32) string { return decimal(setShared(text(key), length(key), text("v"), 1, cas)) }
		get := func() string { return decimal(getShared(text(key), length(key), &address, &size, &number)) }
		r.log("missing", get(), "create", set(0xFFFFFFFF), "again", set(0xFFFFFFFF), "get", get())
		r.log("swap", set(number), "stale", set(number), "overwrite", set(0))
	}
}

// call passes `probe-call-NAME` headers on as the demo API's `demo-NAME`.
func (r *request) call(cluster string) {
	list := []string{":method", "GET", ":path", "/", ":authority", "probe"}
	for name, value := range r.headers {
		if rest, found := strings.CutPrefix(name, "probe-call-"); found {
			list = append(list, "demo-"+rest, value)
		}
	}
	headers := pairs(list...)
	timeout, _ := strconv.Atoi(r.headers["probe-timeout"])
	status := httpCall(text(cluster), length(cluster), text(headers), length(headers), nil, 0, nil, 0, uint32(timeout), &number)
	if status != 0 {
		r.log("call refused", decimal(status))
		return
	}
	calls[number] = r
}

func body(id uint32, direction string, size, end uint32) uint32 {
	if end != 0 {
		return requests[id].on(direction+"-end", decimal(size))
	}
	return requests[id].on(direction+"-body", decimal(size))
}

func ending(end uint32) []string { return []string{"end"}[:end] }

//go:wasmexport proxy_on_request_headers
func onRequestHeaders(id, _, end uint32) uint32 {
	getHeaders(0, &address, &size)
	count := int(allocation[0])
	fields := strings.Split(result()[4+8*count:], "\x00")
	r := &request{id, map[string]string{}}
	for i := range count {
		r.headers[fields[2*i]] = fields[2*i+1]
	}
	requests[id] = r
	return r.on("request-headers", ending(end)...)
}

//go:wasmexport proxy_on_request_body
func onRequestBody(id, size, end uint32) uint32 { return body(id, "request", size, end) }

//go:wasmexport proxy_on_request_trailers
func onRequestTrailers(id, _ uint32) uint32 { return requests[id].on("request-trailers") }

//go:wasmexport proxy_on_response_headers
func onResponseHeaders(id, _, end uint32) uint32 {
	r := requests[id]
	return r.on("response-headers", append([]string{r.header(2, ":status")}, ending(end)...)...)
}

//go:wasmexport proxy_on_response_body
func onResponseBody(id, size, end uint32) uint32 { return body(id, "response", size, end) }

//go:wasmexport proxy_on_response_trailers
func onResponseTrailers(id, count uint32) uint32 {
	return requests[id].on("response-trailers", decimal(count))
}

//go:wasmexport proxy_on_http_call_response
func onCallResponse(_, call, headers, _, _ uint32) {
	r := calls[call]
	status := "no headers"
	if headers > 0 {
		status = r.header(6, ":status")
	}
	if setEffectiveContext(r.id) != 0 {
		r.log("answer", status, "for nobody")
		return
	}
	r.on("answer", status)
}

//go:wasmexport proxy_on_log
func onLog(id uint32) { tell(id, "log") }

//go:wasmexport proxy_on_done
func onDone(id uint32) uint32 {
	tell(id, "done")
	return 1
}

//go:wasmexport proxy_on_delete
func onDelete(id uint32) { tell(id, "delete") }

func tell(id uint32, event string) {
	if r := requests[id]; r != nil {
		r.on(event)
	}
}
