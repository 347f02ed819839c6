//go:build wasip1 && tinygo

package bridge

import (
	_ "unsafe" // For go:linkname.

	_ "github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm" // Holds the callbacks named below.
)

// Tick runs a root context's tick now. The SDK drops the answer to an HTTP call
// whose stream has gone, so a stream makes its calls this way, as the root.
func Tick(rootID uint32) { sdkOnTick(rootID) }

//go:wasmexport proxy_abi_version_0_2_0
func abiVersion() {}

//go:linkname sdkOnVMStart github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnVMStart
func sdkOnVMStart(id uint32, configSize int) bool

//go:wasmexport proxy_on_vm_start
func onVMStart(id uint32, configSize uint32) bool {
	return sdkOnVMStart(id, int(configSize))
}

//go:linkname sdkOnConfigure github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnConfigure
func sdkOnConfigure(id uint32, configSize int) bool

//go:wasmexport proxy_on_configure
func onConfigure(id uint32, configSize uint32) bool {
	return sdkOnConfigure(id, int(configSize))
}

//go:linkname sdkOnContextCreate github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnContextCreate
func sdkOnContextCreate(id uint32, rootID uint32)

//go:wasmexport proxy_on_context_create
func onContextCreate(id uint32, rootID uint32) {
	sdkOnContextCreate(id, rootID)
}

//go:linkname sdkOnTick github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnTick
func sdkOnTick(id uint32)

//go:wasmexport proxy_on_tick
func onTick(id uint32) {
	sdkOnTick(id)
}

//go:linkname sdkOnHTTPCallResponse github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnHttpCallResponse
func sdkOnHTTPCallResponse(id uint32, callID uint32, headers int, bodySize int, trailers int)

//go:wasmexport proxy_on_http_call_response
func onHTTPCallResponse(id uint32, callID uint32, headers uint32, bodySize uint32, trailers uint32) {
	sdkOnHTTPCallResponse(id, callID, int(headers), int(bodySize), int(trailers))
}

//go:linkname sdkOnRequestHeaders github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnRequestHeaders
func sdkOnRequestHeaders(id uint32, count int, end bool) uint32

//go:wasmexport proxy_on_request_headers
func onRequestHeaders(id uint32, count uint32, end bool) uint32 {
	return sdkOnRequestHeaders(id, int(count), end)
}

//go:linkname sdkOnRequestBody github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnRequestBody
func sdkOnRequestBody(id uint32, size int, end bool) uint32

//go:wasmexport proxy_on_request_body
func onRequestBody(id uint32, size uint32, end bool) uint32 {
	return sdkOnRequestBody(id, int(size), end)
}

//go:linkname sdkOnRequestTrailers github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnRequestTrailers
func sdkOnRequestTrailers(id uint32, count int) uint32

//go:wasmexport proxy_on_request_trailers
func onRequestTrailers(id uint32, count uint32) uint32 {
	return sdkOnRequestTrailers(id, int(count))
}

//go:linkname sdkOnResponseHeaders github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnResponseHeaders
func sdkOnResponseHeaders(id uint32, count int, end bool) uint32

//go:wasmexport proxy_on_response_headers
func onResponseHeaders(id uint32, count uint32, end bool) uint32 {
	return sdkOnResponseHeaders(id, int(count), end)
}

//go:linkname sdkOnResponseBody github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnResponseBody
func sdkOnResponseBody(id uint32, size int, end bool) uint32

//go:wasmexport proxy_on_response_body
func onResponseBody(id uint32, size uint32, end bool) uint32 {
	return sdkOnResponseBody(id, int(size), end)
}

//go:linkname sdkOnResponseTrailers github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnResponseTrailers
func sdkOnResponseTrailers(id uint32, count int) uint32

//go:wasmexport proxy_on_response_trailers
func onResponseTrailers(id uint32, count uint32) uint32 {
	return sdkOnResponseTrailers(id, int(count))
}

//go:linkname sdkOnLog github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnLog
func sdkOnLog(id uint32)

//go:linkname sdkOnDone github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnDone
func sdkOnDone(id uint32) bool

//go:linkname sdkOnDelete github.com/tetratelabs/proxy-wasm-go-sdk/proxywasm/internal.proxyOnDelete
func sdkOnDelete(id uint32)

// onLog comes just before the access log, which must show what a call that was cut short has cost.
//
//go:wasmexport proxy_on_log
func onLog(id uint32) {
	sdkOnLog(id)
}

// onDone stands for on_delete too, since entering V8 is most of what a callback costs.
//
//go:wasmexport proxy_on_done
func onDone(id uint32) bool {
	sdkOnLog(id) // In case Envoy wrote no log. A request is closed only once.
	done := sdkOnDone(id)
	if done {
		sdkOnDelete(id)
	}
	return done
}

// Delete forgets a root context that was not done when it was first asked.
func Delete(rootID uint32) { sdkOnDelete(rootID) }
