package memcache

import (
	"errors"
	"net"
	"os"
)

const (
	// batchBuffer is borrowed for replies that outgrow the connection's own buffer.
	batchBuffer = 256 << 10
	// maxReplyLine covers all of any reply but its data. The longest is that of an mg with every flag.
	maxReplyLine = 400
)

// queueLine queues a line.
func (c *conn) queueLine(r reply) error {
	r = r[:min(len(r), maxLine)]
	if err := c.reserve(len(r) + len(crlf)); err != nil {
		return err
	}
	c.out = append(append(c.out, r...), crlf...)
	return nil
}

// reserve makes room to queue n more bytes, which must fit in the connection's own buffer.
func (c *conn) reserve(n int) error {
	if c.makeRoom(n) {
		return nil
	}
	return c.send()
}

// makeRoom tries to make room to queue n more bytes, by borrowing a larger buffer if need be, and reports whether
// there is room. It neither writes to the client nor waits.
func (c *conn) makeRoom(n int) bool {
	if n <= cap(c.out)-len(c.out) {
		return true
	}
	if len(c.out) >= batchBuffer {
		return false
	}
	larger := c.server.replies.take(max(len(c.out)+n, batchBuffer), 0)
	if larger != nil {
		c.setOut(append(larger, c.out...))
	}
	return larger != nil
}

// awaitRoom is like makeRoom, but it first writes what is queued, and it waits for a buffer.
func (c *conn) awaitRoom(n int) (bool, error) {
	if err := c.send(); err != nil || n <= cap(c.out) {
		return err == nil, err
	}
	larger := c.server.replies.take(n, c.server.opts.patience)
	if larger != nil {
		c.setOut(larger)
	}
	return larger != nil, nil
}

func (c *conn) outBorrowed() bool { return cap(c.out) > ownBuffer }

func (c *conn) setOut(buf []byte) {
	if c.outBorrowed() {
		c.server.replies.give(c.out)
	}
	c.out = buf
}

// send writes what is queued, and gives back a borrowed buffer. It first gives back the workspace, which must not be
// held while waiting for a client.
func (c *conn) send() error {
	c.returnWorkspace()
	if len(c.out) == 0 && !c.outBorrowed() {
		return nil
	}
	c.outPace.reset()
	n, err := c.writer.Write(c.out)
	c.outPace.reset() // TLS makes writes of its own, which are no part of this one
	c.server.count(bytesWritten, n)
	c.setOut(c.ownOut[:0])
	return err
}

// pacedConn is a socket whose writes fail once its client has stalled.
type pacedConn struct {
	net.Conn
	client *conn
}

func (p pacedConn) Write(data []byte) (written int, err error) {
	c, s := p.client, p.client.server
	for written < len(data) {
		_ = p.SetWriteDeadline(c.outPace.deadline()) // if it fails, so will Write
		n, err := p.Conn.Write(data[written:])
		written += n
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		// A write that has ended is judged too, since under TLS it is one record of many.
		if c.outPace.stalled(n, c.outBorrowed() && s.replies.hasWaiters.Load() || c.held != nil && s.requests.hasWaiters.Load()) {
			s.count(stalls, 1)
			return written, os.ErrDeadlineExceeded
		}
	}
	return written, nil
}
