package main

import (
	"bytes"
	"regexp"
	"slices"
)

// Go writes each call that panics in line, as if it could return. Each is then a
// place at which the function may be resumed, which makes V8 much slower to compile it.

// escapes never return to their caller: they unwind the stack or end the program.
var escapes = regexp.MustCompile(`^runtime\.(morestack|morestack_noctxt|sigpanic|gopanic|throw|fatal|goPanic(Index|Slice)\w*|` +
	`panic(divide|shift|dottype[EI]|nildottype|wrap|rangestate|makeslice(len|cap)|unsafe(slice|string)(len|nilptr)))$`)

const stackPointer = 0 // A global. Each function keeps a copy in local 1.

// callSequence is how Go calls a function: it pushes the address to return to,
// calls, and reloads the stack pointer. A br_if that unwinds comes next.
func callSequence(address instruction, callee int) []instruction {
	return []instruction{
		newInstruction(opLocalGet, 1), newConstant(8), plain(opI32Sub), newInstruction(opLocalTee, 1), newInstruction(opGlobalSet, stackPointer),
		newInstruction(opLocalGet, 1), address, plain(opI64Store, 3, 0),
		newConstant(0), newInstruction(opCall, callee),
		newInstruction(opGlobalGet, stackPointer), newInstruction(opLocalSet, 1),
	}
}

// addEscapeStubs gives, for each of the escapes, a new function that calls it
// with a return address, and traps if it should return after all.
func addEscapeStubs(m *module) (stubs map[int]int) {
	const i32, i64 = 0x7f, 0x7e
	signature := m.appendEntry(typeSection, []byte{0x60, 1, i64, 1, i32})
	stubs = map[int]int{}
	for _, callee := range m.functions(escapes) {
		code := slices.Concat(
			[]instruction{newInstruction(opGlobalGet, stackPointer), newInstruction(opLocalSet, 1), newConstant(1)},
			callSequence(newInstruction(opLocalGet, 0), callee),
			[]instruction{newInstruction(opBrIf, 0), plain(opUnreachable), plain(opEnd)})
		stubs[callee] = m.addFunction(signature, joinBody([]byte{1, 1, i32}, code))
	}
	return stubs
}

// shortenEscapes turns each call of one into "return what its stub returns".
func shortenEscapes(code []instruction, stubs map[int]int) (shortened []instruction) {
	const addressAt, callAt, unwindAt = 6, 9, 12 // In a callSequence, and just after.
	for i := 0; i < len(code); i++ {
		if call := code[i:]; len(call) > unwindAt && call[callAt].op() == opCall && call[unwindAt].op() == opBrIf {
			address, callee := call[addressAt], call[callAt].operands()[0]
			stub, escapes := stubs[callee]
			if escapes && address.op() == opI64Const && slices.EqualFunc(call[:unwindAt], callSequence(address, callee), sameInstruction) {
				shortened = append(shortened, address, newInstruction(opCall, stub), plain(opReturn))
				i += unwindAt
				continue
			}
		}
		shortened = append(shortened, code[i])
	}
	return shortened
}

func sameInstruction(a, b instruction) bool { return bytes.Equal(a.encoded, b.encoded) }
