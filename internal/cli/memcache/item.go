package memcache

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"time"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/bounded"
)

// An item is stored in the first of these forms that can hold it. Numbers are little-endian.
//
//	| data |                                                   no flags, and the data does not start with the magic
//	| ff 6d 63 | 1 | flags: 4 | data |                         no marks
//	| ff 6d 63 | 2 | flags: 4 | marks: 1 | version: 8 | data |
//
// So the library's users read and write plain items as they are, and a server that knows only format 1 can share the
// store: to it, an item that is being revalidated is a miss.
const (
	magic = "\xffmc"

	formatAt  = len(magic)
	flagsAt   = formatAt + 1
	marksAt   = flagsAt + 4
	versionAt = marksAt + 1

	shortFormat, shortHeaderLen = 1, marksAt
	longFormat, headerLen       = 2, versionAt + 8
)

// MaxHeader is the most that the server adds to an item's data when it stores it.
const MaxHeader = int64(headerLen)

// marks is an item's state in the meta protocol's stale-while-revalidate.
type marks uint8

const (
	stale marks = 1 << iota // it has been invalidated, but is still served
	won                     // a client has been told to fetch a new value, so no other will be
)

// header is what is stored with an item's data.
type header struct {
	flags uint32
	marks marks
	// casVersion, unless it is zero, stands in for the entry's version in the cas unique.
	// Marking an item as won rewrites the entry, but must not change its unique.
	casVersion swapcache.Version
}

// item is what a key holds.
type item struct {
	header
	data    []byte
	block   []byte            // headerLen spare bytes and the data, so that it can be stored again where it lies
	version swapcache.Version // of whatever the key holds, even if that is not found; zero if it was not asked for
	found   bool
	unread  int64 // how much of the data is left out, because it is too long for the workspace
}

// size returns the length of all of the item's data.
func (it *item) size() int64 { return int64(len(it.data)) + it.unread }

// encode returns what to store for the data that follows headerLen spare bytes in block.
func encode(block []byte, h header) []byte {
	switch data := block[headerLen:]; {
	case h.marks != 0:
		block[formatAt], block[marksAt] = longFormat, byte(h.marks)
		binary.LittleEndian.PutUint64(block[versionAt:], uint64(h.casVersion))
	case h.flags != 0 || bytes.HasPrefix(data, []byte(magic)):
		block = block[headerLen-shortHeaderLen:]
		block[formatAt] = shortFormat
	default:
		return data
	}
	copy(block, magic)
	binary.LittleEndian.PutUint32(block[flagsAt:], h.flags)
	return block
}

// decode sets the item's header and data from a stored value. It finds no item in a format that it does not know.
func (it *item) decode(stored []byte) {
	it.header, it.data, it.found = header{}, stored, true
	switch {
	case len(stored) < len(magic) || string(stored[:len(magic)]) != magic:
		return
	case len(stored) >= shortHeaderLen && stored[formatAt] == shortFormat:
		it.data = stored[shortHeaderLen:]
	case len(stored) >= headerLen && stored[formatAt] == longFormat:
		it.data, it.marks = stored[headerLen:], marks(stored[marksAt])
		it.casVersion = swapcache.Version(binary.LittleEndian.Uint64(stored[versionAt:]))
	default:
		it.data, it.found = nil, false
		return
	}
	it.flags = binary.LittleEndian.Uint32(stored[flagsAt:])
}

// Data returns what a client would get for a stored value: the value without the server's header, if it has one.
// It returns false if the header is cut short, or is in a format that this version does not know.
func Data(stored []byte) (data []byte, ok bool) {
	var it item
	it.decode(stored)
	return it.data, it.found
}

// load sets the item from a workspace in which a stored value follows headerLen spare bytes.
func (it *item) load(work []byte, version swapcache.Version) {
	it.decode(work[headerLen:])
	it.block, it.version, it.unread = work[len(work)-len(it.data)-headerLen:], version, 0
}

// uniqueVersion returns the version that the item's cas unique is made from.
func (it *item) uniqueVersion() swapcache.Version { return cmp.Or(it.casVersion, it.version) }

// lookUp reads the key's item into work. It takes the key's lock only if the version is wanted.
// If it returns bounded.ErrNoFit, the caller must use lookUpBySize.
func (s *Server) lookUp(it *item, work, key []byte, versioned bool) error {
	work, version, err := bounded.Get(s.cache.Kind(), work[:headerLen], key, versioned)
	if err == nil {
		it.load(work, swapcache.Version(version))
		return nil
	}
	*it = item{}
	if errors.Is(err, swapcache.ErrNotFound) {
		return nil
	}
	return err
}

// lookUpToRead is lookUp for a value of any size. One that does not fit in work is read into what room returns.
func (s *Server) lookUpToRead(it *item, work, key []byte, versioned bool, room roomFunc) error {
	for {
		if err := s.lookUp(it, work, key, versioned); !errors.Is(err, bounded.ErrNoFit) {
			return err
		}
		current, err := s.lookUpBySize(it, key, room)
		if errors.Is(err, swapcache.ErrUnavailable) { // a miss, as it is to Get
			*it = item{}
			return nil
		} else if current || err != nil {
			return err
		}
	}
}

// lookUpToWrite is lookUpToRead for a command that acts on a miss. An ordinary miss does not prove that the key is absent:
// its value may be on a disk that has stalled, or may be being loaded. So this confirms a miss with CompareAndDelete.
func (s *Server) lookUpToWrite(it *item, work, key []byte, room roomFunc) error {
	for {
		switch err := s.lookUp(it, work, key, true); {
		case errors.Is(err, bounded.ErrNoFit):
		case err != nil || it.version != 0:
			return err
		default:
			if absent, err := s.cache.CompareAndDelete(key, 0); absent || err != nil {
				return err
			}
		}
		if current, err := s.lookUpBySize(it, key, room); current || err != nil {
			return err
		}
	}
}

// timeLeft returns the TTL of an item that has just been looked up with its version, or zero if it never expires.
// It reports whether the key still holds that item.
func (s *Server) timeLeft(key []byte, it *item) (left time.Duration, same bool, err error) {
	info, err := s.cache.Stat(key)
	if errors.Is(err, swapcache.ErrNotFound) {
		return 0, false, nil
	}
	return ttlUntil(info.Expires), err == nil && info.Version == it.version, err
}
