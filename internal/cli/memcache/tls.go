package memcache

import (
	"crypto/tls"
	"time"
)

// handshake puts TLS over the connection, and reports whether that worked.
func (c *conn) handshake(config *tls.Config) bool {
	s := c.server
	// A TLS connection cannot be used again after a write has timed out, so writes are paced underneath it.
	secure := tls.Server(pacedConn{c.Conn, c}, config)
	c.Conn, c.writer, c.timed = secure, secure, true
	_ = c.SetReadDeadline(time.Now().Add(s.opts.patience)) // if it fails, so will Handshake
	if err := secure.Handshake(); err != nil {
		s.count(failedHandshakes, 1)
		s.opts.Logger.Info("a TLS handshake failed", "client", c.RemoteAddr(), "error", err)
		return false
	}
	c.outPace.reset()
	return true
}
