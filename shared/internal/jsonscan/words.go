package jsonscan

import (
	"encoding/binary"
	"math/bits"
)

// These functions look at eight bytes at a time, since Go's own search byte by byte in Wasm.

const ones, tops = 0x0101010101010101, 0x8080808080808080

func word(eight []byte) uint64 { return binary.LittleEndian.Uint64(eight) }

// special sets the top bit of the first byte that is a control character, a quote or a backslash, and perhaps of later ones.
func special(eight uint64) uint64 {
	// One bit turns a quote into a space, which is then just past the control characters.
	controlOrQuote, backslash := (eight^ones*2)-ones*'!', (eight^ones*'\\')-ones
	return (controlOrQuote | backslash) &^ eight & tops
}

// plainPrefix passes over a string's ordinary bytes and short escapes. It may stop early.
func plainPrefix(piece []byte) (count int) {
	for count+32 <= len(piece) {
		block := (*[32]byte)(piece[count:])
		a, b := special(word(block[:8])), special(word(block[8:16]))
		c, d := special(word(block[16:24])), special(word(block[24:]))
		switch {
		case a|b|c|d == 0:
			count += 32
			continue
		case a != 0:
			count += bits.TrailingZeros64(a) / 8
		case b != 0:
			count += 8 + bits.TrailingZeros64(b)/8
		case c != 0:
			count += 16 + bits.TrailingZeros64(c)/8
		default:
			count += 24 + bits.TrailingZeros64(d)/8
		}
		if count+1 == len(piece) || piece[count] != '\\' || shortEscapes[piece[count+1]] == 0 {
			break
		}
		count += 2
	}
	return count
}

// commonPrefix counts the bytes with which a and b both start.
func commonPrefix(a, b []byte) (count int) {
	size := min(len(a), len(b))
	for ; count+32 <= size; count += 32 {
		x, y := (*[32]byte)(a[count:]), (*[32]byte)(b[count:])
		first, second := word(x[:8])^word(y[:8]), word(x[8:16])^word(y[8:16])
		third, fourth := word(x[16:24])^word(y[16:24]), word(x[24:])^word(y[24:])
		if first|second|third|fourth != 0 {
			break
		}
	}
	for ; count+8 <= size; count += 8 {
		if differs := word(a[count:count+8]) ^ word(b[count:count+8]); differs != 0 {
			return count + bits.TrailingZeros64(differs)/8
		}
	}
	for count < size && a[count] == b[count] {
		count++
	}
	return count
}
