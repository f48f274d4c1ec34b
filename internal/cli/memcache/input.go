package memcache

import (
	"bytes"
	"errors"
	"io"
	"os"
	"time"
)

const (
	maxLine = 2 << 10
	// A retrieval's line may have any length. It is run in pieces, which are as large as the budget allows within these
	// bounds. Many clients read no reply until they have sent the whole line, so it is best taken in one piece.
	minLinePiece, maxLinePiece = 1 << 20, 8 << 20

	// At shutdown a connection is read until it is quiet for a moment, so that a noreply delete
	// which has been sent is not lost to the next start. One that is never quiet is cut off.
	quietFor          = 20 * time.Millisecond
	shutdownReadLimit = 500 * time.Millisecond
)

func (c *conn) unread() []byte { return c.in[c.r:c.w] }

// await waits, for the start of a command: for as long as it takes, unless there is an idle timeout.
func (c *conn) await() error {
	if closing := c.server.closing.Load(); closing != nil && time.Since(*closing) > shutdownReadLimit {
		return io.EOF
	}
	c.inPace.reset()
	if c.r < c.w {
		return nil
	}
	c.endReadAhead()
	if err := c.send(); err != nil {
		return err
	}
	c.r, c.w = headerLen, headerLen
	for {
		if idle := c.server.opts.IdleTimeout; idle > 0 {
			_ = c.SetReadDeadline(time.Now().Add(idle)) // if it fails, so will Read
		} else if c.timed {
			_ = c.SetReadDeadline(time.Time{})
			c.timed = false
		}
		closing := c.server.closing.Load()
		if closing != nil {
			_ = c.SetReadDeadline(time.Now().Add(quietFor))
		}
		n, err := c.Read(c.in[c.w:])
		c.w += n
		if n > 0 {
			c.server.count(bytesRead, n)
			return nil
		}
		if closing != nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		if c.server.closing.Load() == nil { // otherwise Shutdown has set a deadline, to wake this read
			c.server.count(idleKicks, 1)
			return err
		}
	}
}

// receive reads more of a command that has begun.
func (c *conn) receive(into []byte) (int, error) {
	if err := c.send(); err != nil {
		return 0, err
	}
	c.timed = true
	for {
		_ = c.SetReadDeadline(c.inPace.deadline()) // if it fails, so will Read
		n, err := c.Read(into)
		c.server.count(bytesRead, n)
		switch {
		case n == 0 && err != nil && !errors.Is(err, os.ErrDeadlineExceeded): // TLS can give both, and gives the error again
			return 0, err
		case c.inPace.stalled(n, c.held != nil && c.server.requests.hasWaiters.Load()):
			c.server.count(stalls, 1)
			return 0, stalled
		case n > 0:
			return n, nil
		}
	}
}

// fill reads until there are n unread bytes, which must fit. It may move those that were there.
func (c *conn) fill(n int) error {
	for c.w-c.r < n {
		if c.r > headerLen {
			moved := copy(c.in[headerLen:], c.unread())
			c.r, c.w = headerLen, headerLen+moved
		}
		got, err := c.receive(c.in[c.w:])
		c.w += got
		if err != nil {
			return err
		}
	}
	return nil
}

// readLine returns a line without its ending, which is good until the next read. If lineGoesOn
// is true afterwards, it is only the first piece of a retrieval.
func (c *conn) readLine() ([]byte, error) {
	for seen := 0; ; {
		text := c.unread()
		i := bytes.IndexByte(text[seen:], '\n')
		if i >= 0 {
			text = text[:seen+i+1]
		}
		seen = len(text)
		if seen > maxLine {
			switch name, _ := nextWord(text); {
			case startsHTTPRequest(text):
				return nil, io.EOF
			case !verbs[string(name)].retrieves():
				return nil, lineTooLong
			case !c.loggedIn:
				return nil, notLoggedIn
			}
		}
		if i >= 0 {
			c.r += seen
			return trimEnding(text), nil
		}
		if seen == ownBuffer {
			return c.readLongLine()
		}
		if err := c.fill(seen + 1); err != nil {
			return nil, err
		}
	}
}

func trimEnding(line []byte) []byte { return bytes.TrimSuffix(line[:len(line)-1], []byte("\r")) }

func (c *conn) readLongLine() ([]byte, error) {
	if err := c.borrow(minLinePiece); err != nil {
		return nil, err
	} else if c.held == nil {
		return nil, noRoomToRead
	}
	return c.readLinePiece()
}

func (c *conn) lineGoesOn() bool { return c.lineRest > 0 }

// readLinePiece returns the rest of a long line, or as many of its words as there is room for.
func (c *conn) readLinePiece() ([]byte, error) {
	c.held, c.lineRest = append(c.held[:0], c.held[c.lineRest:]...), 0
	c.inPace.reset() // do not count the time that the last piece took against the client
	for {
		if err := c.fill(1); err != nil {
			return nil, err
		}
		part := c.unread()
		i := bytes.IndexByte(part, '\n')
		if i >= 0 {
			part = part[:i+1]
		}
		if len(c.held)+len(part) > cap(c.held)-slack {
			rest := bytes.LastIndexByte(c.held, ' ') + 1
			if len(c.held)-rest > maxLine {
				return nil, lineTooLong
			}
			if grown := c.growHeld(); !grown {
				c.lineRest = rest
				return c.held[:rest], nil
			}
		}
		c.held = append(c.held, part...)
		c.r += len(part)
		if i >= 0 {
			return trimEnding(c.held), nil
		}
	}
}

// growHeld tries to double the room for a long line. It does not wait, since it holds a buffer of the same budget.
func (c *conn) growHeld() bool {
	size := 2 * (cap(c.held) - slack)
	if size > maxLinePiece {
		return false
	}
	larger := c.server.requests.take(size, 0)
	if larger == nil {
		return false
	}
	larger = append(larger, c.held...)
	c.server.requests.give(c.held)
	c.held = larger
	return true
}

// readBlock returns headerLen spare bytes and the next n, which are good until the next read.
// If there is no room for them, it returns nil and leaves them unread.
func (c *conn) readBlock(n int) ([]byte, error) {
	// A client that only announces a large value borrows nothing.
	if err := c.fill(min(n, ownBuffer)); err != nil {
		return nil, err
	}
	if n <= ownBuffer {
		c.r += n
		return c.in[c.r-n-headerLen : c.r], nil
	}
	if err := c.borrow(headerLen + n); c.held == nil {
		return nil, err
	}
	block := c.held[:headerLen+n]
	have := headerLen + copy(block[headerLen:], c.unread())
	c.r = c.w
	for have < len(block) {
		got, err := c.receive(block[have:])
		have += got
		if err != nil {
			return nil, err
		}
	}
	return block, nil
}

// skipUnwanted discards the rest of a command that has been refused.
func (c *conn) skipUnwanted() error {
	for c.unwanted > 0 {
		if err := c.fill(1); err != nil {
			return err
		}
		step := min(c.unwanted, int64(c.w-c.r))
		c.r, c.unwanted = c.r+int(step), c.unwanted-step
	}
	return nil
}

// borrow tries to get a buffer for the rest of this command.
func (c *conn) borrow(n int) error {
	if err := c.send(); err != nil {
		return err
	}
	c.held = c.server.requests.take(n, c.server.opts.patience)
	c.inPace.reset() // do not count the wait for a buffer against the client
	return nil
}

func (c *conn) returnHeld() {
	if c.held != nil {
		c.server.requests.give(c.held)
		c.held = nil
	}
}
