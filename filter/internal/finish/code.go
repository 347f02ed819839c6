package main

import (
	"encoding/binary"
	"fmt"
	"slices"
)

const (
	opUnreachable  = 0x00
	opNop          = 0x01
	opBlock        = 0x02
	opLoop         = 0x03
	opIf           = 0x04
	opEnd          = 0x0b
	opBr           = 0x0c
	opBrIf         = 0x0d
	opBrTable      = 0x0e
	opReturn       = 0x0f
	opCall         = 0x10
	opCallIndirect = 0x11
	opDrop         = 0x1a
	opLocalGet     = 0x20
	opLocalSet     = 0x21
	opLocalTee     = 0x22
	opGlobalGet    = 0x23
	opGlobalSet    = 0x24
	opI32Load      = 0x28
	opI32Store     = 0x36
	opI64Store     = 0x37
	opI64Store32   = 0x3e
	opMemorySize   = 0x3f
	opI32Const     = 0x41
	opI64Const     = 0x42
	opF32Const     = 0x43
	opF64Const     = 0x44
	opI32Eqz       = 0x45
	opI32Sub       = 0x6b
	opLastNumeric  = 0xc4
	opPrefixed     = 0xfc

	// noResult is the operand of a block that leaves nothing on the stack.
	noResult = 0x40
)

// instruction is an opcode and its operands, as they are encoded.
type instruction struct {
	encoded []byte
	// A branch out of a part goes to another or unwinds. Its operand is worked out last.
	to      *part
	unwinds bool
}

func plain(encoded ...byte) instruction { return instruction{encoded: encoded} }

func newInstruction(op byte, operand int) instruction {
	return plain(binary.AppendUvarint([]byte{op}, uint64(operand))...)
}

// newConstant pushes a number that is not negative. Its encoding has a sign bit.
func newConstant(value int) instruction {
	constant := newInstruction(opI32Const, value)
	if last := &constant.encoded[len(constant.encoded)-1]; *last&0x40 != 0 {
		*last |= 0x80
		constant.encoded = append(constant.encoded, 0)
	}
	return constant
}

func (i instruction) op() byte { return i.encoded[0] }

// operands reads the operands as numbers that are not negative.
func (i instruction) operands() (numbers []int) {
	for rest := (reader{data: i.encoded[1:]}); rest.more(); {
		numbers = append(numbers, int(rest.number()))
	}
	return numbers
}

func (i instruction) is(op byte, operand int) bool {
	return i.op() == op && i.operands()[0] == operand
}

// splitBody cuts a function into the declaration of its locals and its instructions.
func splitBody(body []byte) (locals []byte, code []instruction, err error) {
	r := reader{data: body}
	r.skipNumbers(2 * int(r.number()))
	locals = body[:len(body)-len(r.data)]
	for r.more() {
		start := r.data
		if err := r.skipInstruction(); err != nil {
			return nil, nil, err
		}
		code = append(code, plain(start[:len(start)-len(r.data)]...))
	}
	if r.failed {
		return nil, nil, errMalformed
	}
	return locals, code, nil
}

// joinBody undoes splitBody.
func joinBody(locals []byte, code []instruction) (body []byte) {
	body = slices.Clone(locals)
	for _, next := range code {
		body = append(body, next.encoded...)
	}
	return body
}

// skipInstruction knows the instructions that Go's compiler uses.
func (r *reader) skipInstruction() error {
	op := r.data[0]
	switch r.skip(1); {
	case op == opBrTable:
		r.skipNumbers(int(r.number()) + 1)
	case op == opCallIndirect, opI32Load <= op && op <= opI64Store32:
		r.skipNumbers(2)
	case opBlock <= op && op <= opIf, op == opBr, op == opBrIf, op == opCall,
		opLocalGet <= op && op <= opGlobalSet, opMemorySize <= op && op <= opI64Const:
		r.skipNumbers(1)
	case op == opF32Const:
		r.skip(4)
	case op == opF64Const:
		r.skip(8)
	case op == opPrefixed:
		return r.skipPrefixed()
	case op <= opNop, op == 0x05, op == opEnd, op == opReturn, op == opDrop, op == 0x1b, opI32Eqz <= op && op <= opLastNumeric:
		// unreachable, nop, else, end, return, drop, select and arithmetic have no operands.
	default:
		return fmt.Errorf("opcode %#x is not one that Go was expected to use", op)
	}
	return nil
}

func (r *reader) skipPrefixed() error {
	const lastTruncation, memoryCopy, memoryFill = 7, 10, 11
	switch op := r.number(); {
	case op == memoryCopy:
		r.skip(2)
	case op == memoryFill:
		r.skip(1)
	case op > lastTruncation:
		return fmt.Errorf("opcode 0xfc %d is not one that Go was expected to use", op)
	}
	return nil
}

func (r *reader) skip(size int) {
	if r.failed = r.failed || size > len(r.data); !r.failed {
		r.data = r.data[size:]
	}
}

// skipNumbers passes over LEB128 numbers, signed or not.
func (r *reader) skipNumbers(count int) {
	for count > 0 && !r.failed {
		if r.more() && r.data[0] < 0x80 {
			count--
		}
		r.skip(1)
	}
}
