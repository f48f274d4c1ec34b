package main

import "encoding/binary"

// fillKeyPrefix fills b with the text that all text keys start with, and returns b.
func fillKeyPrefix(b []byte) []byte {
	const prefix = "shop:catalog:product:"
	for i := range b {
		b[i] = prefix[i%len(prefix)]
	}
	return b
}

// textKey writes i, which must fit in 32 bits, over the last 8 bytes of b, and returns b.
// The digits are base 16, with the letters a to p. Making them takes a few instructions
// and no loop, so it adds little to the calls being timed.
func textKey(b []byte, i int) []byte {
	// Spread the eight groups of four bits out, one to a byte.
	x := uint64(i)
	x = (x | x<<16) & 0x0000ffff0000ffff
	x = (x | x<<8) & 0x00ff00ff00ff00ff
	x = (x | x<<4) & 0x0f0f0f0f0f0f0f0f
	binary.BigEndian.PutUint64(b[len(b)-8:], x+'a'*0x0101010101010101)
	return b
}
