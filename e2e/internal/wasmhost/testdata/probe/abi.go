//go:build wasip1

package main

import "unsafe"

//go:wasmexport proxy_abi_version_0_2_0
func abiVersion() {}

//go:wasmexport proxy_on_memory_allocate
func allocate(size uint32) unsafe.Pointer {
	allocation = make([]byte, size)
	return unsafe.Pointer(&allocation[0])
}

//go:wasmexport proxy_on_context_create
func onContextCreate(_, _ uint32) {}

//go:wasmexport proxy_on_vm_start
func onVMStart(_, _ uint32) uint32 { return 1 }

//go:wasmexport proxy_on_configure
func onConfigure(_, _ uint32) uint32 { return 1 }

//go:wasmimport wasi_snapshot_preview1 clock_time_get
func clockTimeGet(clock uint32, precision uint64, nanoseconds *uint64) uint32

//go:wasmimport env proxy_get_current_time_nanoseconds
func getCurrentTime(nanoseconds *uint64) uint32

//go:wasmimport env proxy_log
func proxyLog(level uint32, message unsafe.Pointer, size uint32) uint32

//go:wasmimport env proxy_get_header_map_pairs
func getHeaders(kind uint32, address, size *uint32) uint32

//go:wasmimport env proxy_get_header_map_value
func getHeader(kind uint32, name unsafe.Pointer, nameSize uint32, address, size *uint32) uint32

//go:wasmimport env proxy_get_buffer_bytes
func getBuffer(kind, start, length uint32, address, size *uint32) uint32

//go:wasmimport env proxy_set_buffer_bytes
func setBuffer(kind, start, length uint32, data unsafe.Pointer, size uint32) uint32

//go:wasmimport env proxy_remove_header_map_value
func removeHeader(kind uint32, name unsafe.Pointer, nameSize uint32) uint32

//go:wasmimport env proxy_get_property
func getProperty(path unsafe.Pointer, pathSize uint32, address, size *uint32) uint32

//go:wasmimport env proxy_get_shared_data
func getShared(key unsafe.Pointer, keySize uint32, address, size, cas *uint32) uint32

//go:wasmimport env proxy_set_shared_data
func setShared(key unsafe.Pointer, keySize uint32, value unsafe.Pointer, valueSize, cas uint32) uint32

//go:wasmimport env proxy_continue_stream
func continueStream(direction uint32) uint32

//go:wasmimport env proxy_close_stream
func closeStream(direction uint32) uint32

//go:wasmimport env proxy_set_effective_context
func setEffectiveContext(id uint32) uint32

//go:wasmimport env proxy_send_local_response
func sendLocalResponse(status uint32, details unsafe.Pointer, detailsSize uint32, body unsafe.Pointer, bodySize uint32,
	headers unsafe.Pointer, headersSize uint32, grpcStatus int32) uint32

//go:wasmimport env proxy_http_call
func httpCall(cluster unsafe.Pointer, clusterSize uint32, headers unsafe.Pointer, headersSize uint32,
	body unsafe.Pointer, bodySize uint32, trailers unsafe.Pointer, trailersSize, timeoutMS uint32, id *uint32) uint32
