// Package keyhash hashes keys with a secret, so that no one who lacks it can choose keys that collide.
//
// The hash has to be the same in every process and after a restart, which rules out hash/maphash, and to take a few
// nanoseconds, which rules out SipHash. The fast libraries take a seed, but promise nothing about keys that are chosen
// to collide whatever the seed. So this is a universal hash, put together from two constructions with proofs:
//
//   - A key of over 16 bytes is compressed to 128 bits by NH (Black, Halevi, Krawczyk, Krovetz and Rogaway, "UMAC:
//     Fast and Secure Message Authentication", CRYPTO 1999). One of over 512 bytes takes two levels of it. Each level
//     makes two keys of one length collide with a chance of at most 2^-64.
//   - Those 128 bits and the length go through multiply-add-shift (Dietzfelbinger, "Universal Hashing and k-Wise
//     Independent Random Variables via Integer Arithmetic without Primes", STACS 1996), which is strongly universal.
//
// So for any two keys that were chosen without the secret, any b bits of their hashes agree with a chance of about
// 2^-b + 2^-63 at most. It is not a MAC: the hashes themselves must not be shown to anyone.
package keyhash

import (
	"encoding/binary"
	"math/bits"
	"math/rand/v2"

	"github.com/swapcache/swapcache/internal/engine/compat"
)

const (
	// MaxKeyLen is the longest key for which the bound holds. Longer ones are hashed too, but are not valid keys.
	MaxKeyLen = 64 << 10
	// FirstReservedTag is the lowest value that the low byte of a hash never has. Those are for the store's own entries.
	// Folding them onto other values makes a collision 2.3% more likely.
	FirstReservedTag = 0xfd

	pairSize  = 16  // NH takes two words at a time
	blockSize = 512 // what the first level of NH takes at once
)

// pair is two words, or one number of 128 bits.
type pair struct{ lo, hi uint64 }

func (p pair) plus(hi, lo uint64) pair {
	lo, carry := bits.Add64(p.lo, lo, 0)
	hi, _ = bits.Add64(p.hi, hi, carry)
	return pair{lo, hi}
}

// plusProduct returns p + a·x, modulo 2^128.
func (p pair) plusProduct(a pair, x uint64) pair {
	hi, lo := bits.Mul64(a.lo, x)
	return p.plus(hi+a.hi*x, lo)
}

// plusNH returns p plus one term of NH: the product of two words, each with its secret added.
func (p pair) plusNH(secret, words pair) pair {
	return p.plus(bits.Mul64(words.lo+secret.lo, words.hi+secret.hi))
}

func pairAt(b []byte) pair {
	return pair{binary.LittleEndian.Uint64(b), binary.LittleEndian.Uint64(b[8:pairSize])}
}

// Hasher is one store's hash function. It is safe for concurrent use.
type Hasher struct {
	short int    // the longest key that needs no compressing; -1 if there is an oldSeed
	mask  uint64 // see Options.LostBits

	offset, ofLo, ofHi, ofLen pair // multiply-add-shift's coefficients
	scrambler                 uint64

	inner   [blockSize / pairSize]pair
	outer   [MaxKeyLen / blockSize]pair
	oldSeed uint64
}

// Options says which hash function to make.
type Options struct {
	Secret   uint64
	Unkeyed  bool   // use compat.Hash, with the Secret as its seed
	LostBits uint64 // are cleared in every hash, for tests that need collisions
}

// Init makes h ready for use. The coefficients come from ChaCha8, whose output for a seed is specified.
func (h *Hasher) Init(opts Options) {
	*h = Hasher{short: pairSize, mask: ^opts.LostBits}
	if opts.Unkeyed {
		h.short, h.oldSeed = -1, opts.Secret
		return
	}
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], opts.Secret)
	random := rand.NewChaCha8(seed)
	next := func() pair { return pair{random.Uint64(), random.Uint64()} }
	h.offset, h.ofLo, h.ofHi, h.ofLen = next(), next(), next(), next()
	h.scrambler = random.Uint64() | 1
	for i := range h.inner {
		h.inner[i] = next()
	}
	for i := range h.outer {
		h.outer[i] = next()
	}
}

// Sum returns the hash of a key. Its bits 32 to 51 are never all zero, since the index takes that for an empty slot.
func (h *Hasher) Sum(key []byte) uint64 {
	// Reads overlap where the length is not a whole number of them. Keys of one length still give different words.
	var words pair
	switch le, n := binary.LittleEndian, len(key); {
	case n > h.short:
		switch {
		case h.short < 0:
			return compat.Hash(key, h.oldSeed) & h.mask
		case n <= 2*pairSize: // what compress would do, without its calls
			words = words.plusNH(h.inner[0], pairAt(key)).plusNH(h.inner[1], pairAt(key[n-pairSize:]))
		default:
			words = h.compress(key)
		}
	case n >= 8:
		words = pair{le.Uint64(key), le.Uint64(key[n-8:])}
	case n >= 4:
		words = pair{uint64(le.Uint32(key)), uint64(le.Uint32(key[n-4:]))}
	case n > 0:
		words.lo = uint64(key[0]) | uint64(key[n/2])<<8 | uint64(key[n-1])<<16
	}
	sum := h.offset.plusProduct(h.ofLen, uint64(len(key))).plusProduct(h.ofLo, words.lo).plusProduct(h.ofHi, words.hi).hi

	// So far, keys in a row have evenly spaced hashes, which can cluster under linear probing. These steps undo that.
	// They are one-to-one, and so add no collision.
	sum = (sum ^ sum>>32) * h.scrambler
	sum ^= sum >> 32
	if uint32(sum>>20)>>12 == 0 {
		sum |= 1 << 32
	}
	if uint8(sum) >= FirstReservedTag {
		sum -= FirstReservedTag
	}
	return sum & h.mask
}

// compress is NH, for a key of over 16 bytes.
func (h *Hasher) compress(key []byte) (sum pair) {
	if len(key) <= blockSize {
		return h.compressBlock(key)
	}
	for i := 0; i*blockSize < len(key); i++ {
		end := min((i+1)*blockSize, len(key))
		sum = sum.plusNH(h.outer[i%len(h.outer)], h.compressBlock(key[min(i*blockSize, end-pairSize):end]))
	}
	return sum
}

func (h *Hasher) compressBlock(block []byte) (sum pair) {
	last := (len(block) - 1) / pairSize
	for i := range h.inner[:last] {
		sum = sum.plusNH(h.inner[i], pairAt(block[i*pairSize:]))
	}
	return sum.plusNH(h.inner[last], pairAt(block[len(block)-pairSize:]))
}
