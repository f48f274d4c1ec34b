package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

// identity is a self-signed certificate for loopback, in a file with its key.
type identity struct {
	file string
	pair tls.Certificate
}

func newIdentity(t *testing.T) identity {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{net.ParseIP(loopback)}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = rand.Text()
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	id := identity{file: filepath.Join(t.TempDir(), "identity.pem")}
	require.NoError(t, os.WriteFile(id.file, text, 0o600))
	id.pair, err = tls.X509KeyPair(text, text)
	require.NoError(t, err)
	return id
}

// trusted returns the configuration of a client that trusts the identity alone.
func (id identity) trusted() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(id.pair.Leaf)
	return &tls.Config{RootCAs: roots}
}

// askSecurely returns the replies to some commands, or else the error.
func askSecurely(address string, config *tls.Config, commands string) string {
	conn, err := tls.Dial("tcp", address, config)
	if err != nil {
		return err.Error()
	}
	defer conn.Close()
	_, _ = io.WriteString(conn, commands+"quit\r\n") // the read says why it failed
	got, err := io.ReadAll(conn)
	if err != nil {
		return err.Error()
	}
	return string(got)
}

const noOp, noOpReply = "mn\r\n", "MN\r\n"

func TestServeOverTLSWithNewCertificates(t *testing.T) {
	t.Parallel()
	first, second, third := newIdentity(t), newIdentity(t), newIdentity(t)
	s := startServer(t, "-Z", "-o", "ssl_chain_cert="+first.file, "-l", "127.0.0.1,notls:127.0.0.1:0")
	plain := server{address: strings.TrimPrefix(s.Line(), listeningOn)}
	assert.Equal(t, noOpReply, askSecurely(s.address, first.trusted(), noOp))
	assert.Equal(t, noOpReply, plain.ask(t, noOp))
	require.Error(t, s.mc.Ping(), "it does not speak TLS")

	require.NoError(t, os.WriteFile(first.file, []byte("cut short"), 0o600))
	assert.Contains(t, plain.ask(t, "refresh_certs\r\n"), "SERVER_ERROR -o ssl_chain_cert")
	require.NoError(t, os.Rename(second.file, first.file))
	assert.Equal(t, "OK\r\n", askSecurely(s.address, first.trusted(), "refresh_certs\r\n"))
	assert.Equal(t, noOpReply, askSecurely(s.address, second.trusted(), noOp))

	require.NoError(t, os.Rename(third.file, first.file))
	require.NoError(t, s.Signal(syscall.SIGHUP))
	assert.Eventually(t, func() bool { return askSecurely(s.address, third.trusted(), noOp) == noOpReply }, testkit.Hang, 10*time.Millisecond)
	s.stop(t, syscall.SIGTERM)
}

func TestServeAppliesTheTLSOptions(t *testing.T) {
	own, friend, stranger := newIdentity(t), newIdentity(t), newIdentity(t)
	showing := func(id identity) *tls.Config {
		config := own.trusted()
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &id.pair, nil }
		return config
	}
	older := func(suite uint16) *tls.Config {
		config := own.trusted()
		config.MaxVersion, config.CipherSuites = tls.VersionTLS12, []uint16{suite}
		return config
	}
	aes128, aes256 := older(tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256), older(tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384)
	for options, test := range map[string]struct{ admitted, refused []*tls.Config }{
		"ssl_verify_mode=1,ssl_ca_cert=" + friend.file: {[]*tls.Config{own.trusted(), showing(friend)}, []*tls.Config{showing(stranger)}},
		"ssl_verify_mode=2,ssl_ca_cert=" + friend.file: {[]*tls.Config{showing(friend)}, []*tls.Config{own.trusted(), showing(stranger)}},
		"ssl_min_version=tlsv1.3,ssl_key=" + own.file:  {[]*tls.Config{own.trusted()}, []*tls.Config{aes128}},
		"ssl_ciphers=ECDHE-ECDSA-AES256-GCM-SHA384":    {[]*tls.Config{aes256}, []*tls.Config{aes128}},
	} {
		whileServing(t, "-m4 -Z -o ssl_chain_cert="+own.file+","+options, func(s server) {
			for _, config := range test.admitted {
				assert.Equal(t, noOpReply, askSecurely(s.address, config, noOp), options)
			}
			for _, config := range test.refused {
				assert.NotContains(t, askSecurely(s.address, config, noOp), noOpReply, options)
			}
		})
	}
	assert.Contains(t, runs(t, 1, "serve", "-p0", "-Z", "-o", "ssl_chain_cert="+own.file+",ssl_key="+friend.file), "does not match")
}
