// Package compress is the format of a compressed value on disk. The value is cut into blocks, so that one of any size
// can be written and read through a small buffer:
//
//	| length 4 | block | length 4 | block | ...
//
// Each block is BlockSize bytes of the value, or the rest of it, in S2's block format.
// Nothing marks a value as compressed, except that it is shorter than its record's head says.
package compress

import (
	"encoding/binary"

	"github.com/klauspost/compress/s2"

	"github.com/swapcache/swapcache/internal/base/build"
)

const (
	// BlockSize is how much of a value one block holds. Larger ones would compress little better.
	BlockSize = 64 << 10
	// LengthSize is the size of the length that comes before each block.
	LengthSize = 4
	// MaxBlock is the most that a block takes, with its length.
	MaxBlock = LengthSize + BlockSize + 32

	minBlock = LengthSize + 3
)

// Block compresses up to BlockSize bytes to the start of buf, which must have MaxBlock, and returns that part of it.
func Block(buf, raw []byte) []byte {
	n := len(s2.Encode(buf[LengthSize:], raw))
	binary.LittleEndian.PutUint32(buf, uint32(n))
	return buf[:LengthSize+n]
}

// CouldHold reports whether a value of rawLen bytes could have been stored in storedLen, compressed or not.
func CouldHold(storedLen, rawLen int) bool {
	blocks := (rawLen + BlockSize - 1) / BlockSize
	return storedLen == rawLen || storedLen < rawLen && storedLen >= blocks*minBlock
}

// BlockLen returns the size of the block that starts with these bytes, with its length. It returns false if no block is that large.
func BlockLen(start []byte) (int, bool) {
	n := binary.LittleEndian.Uint32(start)
	if n > MaxBlock-LengthSize {
		return 0, false
	}
	return LengthSize + int(n), true
}

// ExpandBlock fills raw from a block, and reports whether that holds exactly as much. It allocates nothing, whatever the block says.
func ExpandBlock(raw, block []byte) bool {
	if n, err := s2.DecodedLen(block[LengthSize:]); err != nil || n != len(raw) {
		return false
	}
	if build.Race { // there Decode makes raw escape to the heap, and with it the buffer of every Get
		decoded, err := s2.Decode(nil, block[LengthSize:])
		copy(raw, decoded)
		return err == nil
	}
	_, err := s2.Decode(raw, block[LengthSize:])
	return err == nil
}

// Expand fills raw from a whole stored value, compressed or not, and reports whether that is well formed.
func Expand(raw, stored []byte) bool {
	if len(stored) == len(raw) {
		copy(raw, stored)
		return true
	}
	for len(raw) > 0 && len(stored) >= LengthSize {
		n, ok := BlockLen(stored)
		part := raw[:min(len(raw), BlockSize)]
		if !ok || n > len(stored) || !ExpandBlock(part, stored[:n]) {
			return false
		}
		raw, stored = raw[len(part):], stored[n:]
	}
	return len(raw) == 0 && len(stored) == 0
}
