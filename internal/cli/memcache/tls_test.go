package memcache

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// startTLS returns a server, and the configuration of a client that trusts it.
func startTLS(t *testing.T, opts Options) (fixture, *tls.Config) {
	t.Helper()
	web := httptest.NewTLSServer(nil) // only for its certificate
	web.Close()
	trusting := web.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trusting.ServerName = "example.com" // which the certificate names
	return startSecure(t, openCache(t), opts, &tls.Config{Certificates: web.TLS.Certificates}), trusting
}

// corkedConn keeps what is written once it has a buffer, so that several TLS records can be sent at once.
type corkedConn struct {
	net.Conn
	held *bytes.Buffer
}

func (c *corkedConn) Write(p []byte) (int, error) {
	if c.held != nil {
		return c.held.Write(p)
	}
	return c.Conn.Write(p)
}

func TestCommandThatEndsWithTheClientsCloseIsCarriedOutUnderTLS(t *testing.T) {
	f, trusting := startTLS(t, Options{})
	trusting.MaxVersion = tls.VersionTLS12
	socket := &corkedConn{Conn: f.dial().Conn}
	conn := tls.Client(socket, trusting)
	require.NoError(t, conn.Handshake())
	socket.held = new(bytes.Buffer)
	_, errLine := io.WriteString(conn, "set k 0 0 3 noreply\r\n")
	_, errData := io.WriteString(conn, "new\r\n")
	require.NoError(t, errors.Join(errLine, errData, conn.CloseWrite(), socket.SetDeadline(time.Time{})))
	_, err := socket.held.WriteTo(socket.Conn)
	require.NoError(t, err)
	_, _ = io.Copy(io.Discard, socket) // until the server has closed
	value, err := f.cache.Get(nil, []byte("k"))
	require.NoError(t, err)
	assert.Equal(t, "new", string(value))
}

func TestTLSClientsArePacedLikeOthers(t *testing.T) {
	t.Parallel()
	f, trusting := startTLS(t, Options{patience: 500 * time.Millisecond})
	dial := func() client {
		conn := tls.Client(f.dial().Conn, trusting)
		return client{conn, t, bufio.NewReader(conn)}
	}
	idle := dial()
	idle.expect(setOf("a", xs(1<<20))+"get a|", "STORED|"+valueOf("a", xs(1<<20))+"END|")

	silent, plain := f.dial(), f.dial()
	plain.send("get a|")
	dial().send(strings.Repeat("get a|", 100)) // and reads nothing
	eventually(t, func() bool { return f.counts[stalls].Load() == 1 && f.counts[failedHandshakes].Load() == 2 })
	assert.Empty(t, silent.last())
	idle.expect("mg a s|", "HD s1048576|")
}
