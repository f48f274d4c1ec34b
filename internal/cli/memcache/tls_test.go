package memcache

import (
	"bufio"
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestTLSClientsArePacedLikeOthers(t *testing.T) {
	t.Parallel()
	web := httptest.NewTLSServer(nil) // only for its certificate
	web.Close()
	trusting := web.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	trusting.ServerName = "example.com" // which the certificate names
	f := startSecure(t, openCache(t), Options{patience: 500 * time.Millisecond}, &tls.Config{Certificates: web.TLS.Certificates})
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
