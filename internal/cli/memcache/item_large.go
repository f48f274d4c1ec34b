package memcache

import (
	"errors"

	"github.com/swapcache/swapcache"
)

// This file reads a value that is too long for a workspace: one over Options.MaxItem, which another program or an earlier
// server has stored. Most commands need only its start. One that needs it all reads it into the buffer of its reply.

// roomFunc returns the buffer to read a stored value of that size into, which may be too small for it.
type roomFunc func(size int64) []byte

// lookUpBySize finds the size of the key's value first, and then reads as much as fits, with its version. It returns
// false if the key has changed meanwhile. If the key is there but cannot be read just now, it returns ErrUnavailable.
func (s *Server) lookUpBySize(it *item, key []byte, room roomFunc) (current bool, err error) {
	before, err := s.cache.Stat(key)
	if errors.Is(err, swapcache.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	var errRead error
	if work := room(before.Size); MaxHeader+before.Size > int64(cap(work)) {
		errRead = s.readStart(it, work[:cap(work)], key, before)
	} else if errRead = s.lookUp(it, work, key, true); errRead == nil && it.version != 0 {
		return true, nil
	} else if errRead == nil {
		errRead = swapcache.ErrNotFound
	}
	if _, same, err := s.timeLeft(key, &item{version: before.Version}); !same {
		return false, err
	}
	if errors.Is(errRead, swapcache.ErrNotFound) {
		return true, swapcache.ErrUnavailable
	}
	return true, errRead
}

// readStart fills work, after headerLen spare bytes, from the start of the value that info describes.
// The caller must then check that the key still has that version.
func (s *Server) readStart(it *item, work, key []byte, info swapcache.Info) error {
	r, err := s.cache.Reader(key)
	if err != nil {
		return err
	}
	defer r.Close()
	n, err := r.ReadAt(work[headerLen:], 0)
	it.load(work, info.Version)
	if it.found {
		it.unread = info.Size - int64(n)
	}
	return err
}

// roomToReadWhole returns how much of the output buffer it takes to read a value of that size there and then reply
// with it, or false if no buffer is that large.
func (s *Server) roomToReadWhole(size int64) (n int, ok bool) {
	need := maxReplyLine + MaxHeader + size
	return int(need), need <= int64(s.replies.limit)
}

// roomInReply returns a place in the output buffer to read a value into, or the workspace if there is none just now.
// The place is far enough in that the start of the reply will not reach it.
func (c *conn) roomInReply(size int64) []byte {
	if need, ok := c.server.roomToReadWhole(size); !ok || !c.makeRoom(need) {
		return c.work
	}
	return c.out[len(c.out):cap(c.out)][maxReplyLine:]
}
