package memcache

import (
	"errors"

	"github.com/swapcache/swapcache"
)

// This file reads a value that is too long for a workspace: one over Options.MaxItem, which another program or an earlier
// server has stored. Most commands need only its start. One that needs it all reads it into the buffer of its reply.

// lookUpLarge reads the key's item, with its version, into the buffer that room returns for a value of that size.
// It puts what fits after headerLen spare bytes. It returns false if the item changed while it was being read.
func (s *Server) lookUpLarge(it *item, key []byte, room func(size int64) []byte) (current bool, err error) {
	before, err := s.cache.Stat(key)
	if errors.Is(err, swapcache.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	work := room(before.Size)
	n := min(before.Size, int64(cap(work)-headerLen))
	work = work[:MaxHeader+n]
	errRead := s.readStart(work[headerLen:], key)
	it.load(work, before.Version)
	if it.found {
		it.unread = before.Size - n
	}
	if _, same, err := s.timeLeft(key, it); !same {
		return false, err
	}
	return true, errRead
}

// readStart fills p from the start of the key's value.
func (s *Server) readStart(p, key []byte) error {
	r, err := s.cache.Reader(key)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = r.ReadAt(p, 0)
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
