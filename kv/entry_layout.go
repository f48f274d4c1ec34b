package kv

import (
	"encoding/binary"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/engine/compress"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
)

const (
	headerSize   = 12
	expirySize   = 8
	diskCopySize = 8

	ownerBits  = 10
	maxVersion = 1<<(48-ownerBits) - 1
)

// rawEntry is an entry as it is stored, from its first byte on; the package comment has the layout. The slice may run
// past the entry's end. The head is all that comes before the value.
//
// The key, its length and the kind never change, so they can be read from a block that is being overwritten in place.
type rawEntry []byte

func headLen(keyLen int, expiry swap.Time) int {
	if expiry == swap.Never {
		return headerSize + keyLen
	}
	return headerSize + keyLen + expirySize
}

func (e rawEntry) keyLen() int { return int(binary.LittleEndian.Uint16(e)) }
func (e rawEntry) key() []byte { return e[headerSize:][:e.keyLen()] }

// owner returns the entry's kind. It shares a byte with the version, which an overwrite may be changing.
// The kind's own bits stay the same, so that race is harmless.
//
//go:norace
func (e rawEntry) owner() swap.Owner {
	return (swap.Owner(e[2]) | swap.Owner(e[3])<<8) % (1 << ownerBits)
}

const _ = uint(1<<ownerBits - swap.MaxOwners) // compiles only if every owner fits in ownerBits

func (e rawEntry) version() Version {
	return Version(binary.LittleEndian.Uint64(e) >> (16 + ownerBits))
}

func (e rawEntry) setVersion(v Version) {
	binary.LittleEndian.PutUint16(e[2:], uint16(e.owner())|uint16(v)<<ownerBits)
	binary.LittleEndian.PutUint32(e[4:], uint32(v>>(16-ownerBits)))
}

// revision is all that a conditional write can depend on. The version alone is not enough, because Touch changes only
// the expiry.
type revision struct {
	version Version
	expiry  swap.Time
}

func (e rawEntry) revision() revision { return revision{e.version(), e.expiry()} }

// lengthWord is the header's last field.
//
//	bit 31     it has an expiry
//	bit 30     it is part of a large object
//	bits 28-29 if so, which part
//	the rest   the value's length
type lengthWord uint32

const (
	hasExpiry lengthWord = 1 << 31
	hasRole   lengthWord = 1 << 30
	roleShift            = 28
)

// role says what an entry is to a large object, if anything. It is bits 28 to 30 of a lengthWord. See object.go.
type role uint8

const (
	plainRole      role = 0
	descriptorRole role = 4
	chunkRole      role = 5
	trackerRole    role = 6
)

// role can be read while the block is overwritten in place, as its key can.
//
//go:norace
func (e rawEntry) role() role {
	if r := role(e[headerSize-1]>>4) & 7; r >= descriptorRole {
		return r
	}
	return plainRole
}

// staysInRAM reports whether an entry's block is in the Kept area, whatever its kind.
func (r role) staysInRAM() bool { return r == descriptorRole || r == trackerRole }

func (e rawEntry) lengthWord() lengthWord { return lengthWord(binary.LittleEndian.Uint32(e[8:])) }

func (s lengthWord) valueLen() int {
	if s&hasRole != 0 {
		return int(s % (1 << roleShift))
	}
	return int(s &^ hasExpiry)
}

func (s lengthWord) headLen(keyLen int) int { return headerSize + keyLen + int(s>>31)*expirySize }

// expiryAt returns the expiry of an entry that has one, and whose head is headLen bytes.
func (e rawEntry) expiryAt(headLen int) swap.Time {
	return swap.Time(binary.LittleEndian.Uint64(e[headLen-expirySize:]))
}

func (e rawEntry) expiry() swap.Time {
	if e.lengthWord()&hasExpiry == 0 {
		return swap.Never
	}
	return e.expiryAt(e.headLen())
}

func (e rawEntry) headLen() int  { return e.lengthWord().headLen(e.keyLen()) }
func (e rawEntry) len() int      { return e.headLen() + e.lengthWord().valueLen() }
func (e rawEntry) value() []byte { return e[e.headLen():e.len():e.len()] }

// isHeadOf reports whether e, which came from a file and cannot be trusted, is exactly the head of one of an owner's
// entries, with a value that could be stored in that many bytes.
func (e rawEntry) isHeadOf(owner swap.Owner, storedLen int) bool {
	if len(e) <= headerSize || e.headLen() != len(e) || e.keyLen() == 0 || e.owner() != owner {
		return false
	}
	valueLen := e.lengthWord().valueLen()
	switch e.role() {
	case plainRole:
		return valueLen <= maxValueLen && compress.CouldHold(storedLen, valueLen)
	case descriptorRole:
		return valueLen == descriptorLen && storedLen == descriptorLen
	case chunkRole:
		return len(e) == chunkHeadLen && e.keyLen() == chunkKeyLen && valueLen <= 1<<maxChunkLog2 && compress.CouldHold(storedLen, valueLen)
	}
	return false
}

// hint is an entry's lengthWord in the 16 bits that its slot has to spare, so that a
// reader can set up its copy while the block is still on its way from memory.
//
//	bit 0      it has an expiry
//	bits 1-15  the value's length, or longValue
type hint index.Hint

// longValue stands for any length that does not fit in a hint, and for a large object. Such a value is read under a pin.
const longValue = 1<<15 - 1

func hintFor(valueLen int, expires bool, r role) index.Hint {
	if r == descriptorRole {
		valueLen = longValue
	}
	h := index.Hint(min(valueLen, longValue) << 1)
	if expires {
		h |= 1
	}
	return h
}

func (h hint) valueLen() int { return int(h >> 1) }
func (h hint) expires() bool { return h&1 != 0 }

// placeOf returns what a slot holds for a block that has been filled.
func (s *Store) placeOf(ref blockstack.Ref) index.Place {
	e := s.entryAt(ref)
	lengthWord := e.lengthWord()
	return index.InRAM(ref, hintFor(lengthWord.valueLen(), lengthWord&hasExpiry != 0, e.role()))
}

// diskCopyField returns the field after the value. It is aligned, so that one store changes it and a kill cannot tear
// it.
func (e rawEntry) diskCopyField() []byte { return e[region.RoundUp(e.len(), diskCopySize):] }
func (e rawEntry) diskCopy() swap.Loc    { return swap.Loc(binary.LittleEndian.Uint64(e.diskCopyField())) }
func (e rawEntry) setDiskCopy(loc swap.Loc) {
	binary.LittleEndian.PutUint64(e.diskCopyField(), uint64(loc))
}

func (e rawEntry) setKey(owner swap.Owner, key []byte) {
	binary.LittleEndian.PutUint32(e, uint32(len(key))|uint32(owner)<<16)
	copy(e[headerSize:], key)
}

// setLength completes the head, and returns its length.
func (e rawEntry) setLength(valueLen int, expiry swap.Time, r role) int {
	s, keyLen := lengthWord(valueLen)|lengthWord(r)<<roleShift, e.keyLen()
	if expiry != swap.Never {
		s |= hasExpiry
		binary.LittleEndian.PutUint64(e[headerSize+keyLen:], uint64(expiry))
	}
	binary.LittleEndian.PutUint32(e[8:], uint32(s))
	return s.headLen(keyLen)
}

func (e rawEntry) setValue(value []byte, expiry swap.Time, r role) {
	copy(e[e.setLength(len(value), expiry, r):], value)
}
