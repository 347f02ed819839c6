//go:build wasip1 && tinygo

package bridge

import (
	"errors"
	"math"
	"strconv"
	"unsafe"
)

// Body names one of the current stream's buffers.
type Body uint32

// The bodies.
const (
	RequestBody Body = iota
	ResponseBody
)

//go:wasmimport env proxy_set_buffer_bytes
func hostSetBufferBytes(kind, start, length uint32, data *byte, dataSize uint32) uint32

// ReplaceBody replaces all of a buffer. The pointer is valid even when there are no bytes.
func ReplaceBody(which Body, content []byte) error {
	data := unsafe.SliceData(content)
	if len(content) == 0 {
		data = &inbox[0]
	}
	if status := hostSetBufferBytes(uint32(which), 0, math.MaxInt32, data, uint32(len(content))); status != 0 {
		return errors.New("the host answered with status " + strconv.Itoa(int(status)))
	}
	return nil
}
