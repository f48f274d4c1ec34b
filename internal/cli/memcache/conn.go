package memcache

import (
	"errors"
	"io"
	"net"
	"time"

	"github.com/swapcache/swapcache/internal/readahead"
)

const (
	// ownBuffer is the size of a connection's own input buffer, and of its own output buffer.
	ownBuffer = 16 << 10
	// linger is how long a client that is being dropped has to stop sending.
	linger = 100 * time.Millisecond
)

// Protocol is a choice among memcached's protocols.
type Protocol uint8

// The protocols. The meta commands are part of Text.
const (
	AnyProtocol Protocol = iota // each connection's first byte decides
	Text
	Binary
)

// conn is one client. An error from one of its methods ends the connection, and is sent first if it is a reply.
type conn struct {
	net.Conn           // the socket, or TLS over it
	writer   io.Writer // the same, but it drops a client that stalls
	server   *Server
	protocol Protocol
	loggedIn bool // or needs no login

	in       []byte // the first headerLen bytes stay spare, so that any data block can be encoded where it lies
	r, w     int    // in[r:w] is unread
	held     []byte // borrowed for a long line or a large data block
	lineRest int    // where the next piece of a long line starts in held, or 0 if the line has ended
	unwanted int64  // bytes to skip once the command has been answered
	inPace   pace
	timed    bool            // a read deadline may be set
	key      [maxKeyLen]byte // a copy that outlasts reading the data block

	work  []byte // borrowed for the item that is being fetched
	ahead lookahead

	out     []byte // replies not yet written: in ownOut, or borrowed
	ownOut  []byte
	outPace pace
}

func (s *Server) newConn(nc net.Conn) *conn {
	out := make([]byte, 0, ownBuffer)
	c := &conn{
		Conn: nc, server: s, loggedIn: s.opts.Users == nil, in: make([]byte, headerLen+ownBuffer), out: out, ownOut: out,
		inPace: pace{patience: s.opts.patience}, outPace: pace{patience: s.opts.patience},
	}
	c.writer, c.ahead.reader = pacedConn{nc, c}, readahead.New(s.cache.Kind())
	return c
}

func (c *conn) serve() {
	var err error
	for err == nil {
		err = c.next()
	}
	c.endReadAhead()
	if r, ok := errors.AsType[reply](err); ok && c.protocol != Binary {
		_ = c.queueLine(r) // the connection ends either way
	}
	// Closing with input unread resets the connection, which can lose the last replies.
	// So close only the sending side, and discard the client's input for a moment.
	if err := c.send(); err != nil {
		return
	}
	half, ok := c.Conn.(interface{ CloseWrite() error })
	if !ok {
		return
	}
	if err := half.CloseWrite(); err == nil {
		_ = c.SetReadDeadline(time.Now().Add(linger))
		_, _ = io.Copy(io.Discard, c.Conn)
	}
}

// next reads one command and runs it.
func (c *conn) next() (err error) {
	if err := c.await(); err != nil {
		return err
	}
	if c.protocol == AnyProtocol {
		if err := c.chooseProtocol(); err != nil {
			return err
		}
	}
	if c.protocol == Binary {
		err = c.nextBinary()
	} else {
		err = c.nextText()
	}
	c.returnWorkspace()
	c.returnHeld()
	if err != nil {
		return err
	}
	return c.skipUnwanted()
}

// chooseProtocol settles the connection's protocol by its first byte.
func (c *conn) chooseProtocol() error {
	c.protocol = Text
	if c.in[c.r] == binaryRequest {
		c.protocol = Binary
	}
	switch allowed := c.server.opts.Protocol; {
	case allowed == AnyProtocol, allowed == c.protocol:
		return nil
	case c.protocol == Text:
		return noText
	}
	if err := c.fill(packetHeaderLen); err != nil {
		return err
	}
	p := parsePacket(c.unread())
	return errors.Join(c.queueError(&p, codeNotSupported, "the binary protocol is turned off; use the text protocol"), io.EOF)
}

func (c *conn) returnWorkspace() {
	if c.work != nil {
		c.server.workspace.give(c.work)
		c.work = nil
	}
}
