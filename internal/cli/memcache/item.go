package memcache

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"github.com/swapcache/swapcache"
)

// An item is stored as
//
//	| ff 6d 63 | format | flags, little-endian | data |
//
// or as its data alone, if its flags are zero and the data does not start with the magic.
// The library's users therefore read and write such items as they are.
const (
	magic     = "\xffmc"
	format    = 1
	headerLen = len(magic) + 1 + 4
)

type item struct {
	data    []byte
	flags   uint32
	version swapcache.Version // of whatever the key holds, even if that is not found
	found   bool
}

// encode returns what to store for the data that follows headerLen spare bytes in block.
func encode(block []byte, flags uint32) []byte {
	if data := block[headerLen:]; flags == 0 && !bytes.HasPrefix(data, []byte(magic)) {
		return data
	}
	copy(block, magic)
	block[len(magic)] = format
	binary.LittleEndian.PutUint32(block[len(magic)+1:], flags)
	return block
}

// decode finds no item in a format that it does not know.
func decode(stored []byte) item {
	switch {
	case !bytes.HasPrefix(stored, []byte(magic)):
		return item{data: stored, found: true}
	case len(stored) < headerLen || stored[len(magic)] != format:
		return item{}
	}
	return item{data: stored[headerLen:], flags: binary.LittleEndian.Uint32(stored[len(magic)+1:]), found: true}
}

// lookUp reads the key's item into work. It takes the key's lock only if the version is wanted.
func (s *Server) lookUp(work, key []byte, versioned bool) (it item, err error) {
	var version swapcache.Version
	if versioned {
		work, version, err = s.cache.GetVersion(work[:0], key)
	} else {
		work, err = s.cache.Get(work[:0], key)
	}
	if errors.Is(err, swapcache.ErrNotFound) {
		return item{}, nil
	} else if err != nil {
		return item{}, err
	}
	it = decode(work)
	it.version = version
	return it, nil
}

// exptime is a time as the protocol gives it: zero for never, seconds from now up to 30 days, and Unix time beyond.
type exptime int64

const (
	maxRelative exptime = 30 * 24 * 60 * 60
	maxAbsolute exptime = 1 << 33 // in 2242, which nanoseconds since 1970 can still hold

	// past is the TTL of an item that has expired on arrival.
	past time.Duration = -1
)

// ttl returns the time left, zero for never, or past.
func (e exptime) ttl(now func() time.Time) time.Duration {
	switch {
	case e < 0:
		return past
	case e <= maxRelative:
		return time.Duration(e) * time.Second
	}
	if left := time.Unix(int64(min(e, maxAbsolute)), 0).Sub(now()); left > 0 {
		return left
	}
	return past
}

// Data returns what a client would get for a stored value: the value without the server's header, if it has one.
// It returns false if the header is cut short, or is in a format that this version does not know.
func Data(stored []byte) (data []byte, ok bool) {
	it := decode(stored)
	return it.data, it.found
}
