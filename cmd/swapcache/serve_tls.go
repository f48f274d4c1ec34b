package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
)

// tlsConfig is -Z and the ssl_ options of -o.
type tlsConfig struct {
	enabled                   bool
	certFile, keyFile, caFile string
	clientAuth                tls.ClientAuthType
	ciphers                   []uint16
	minVersion                uint16
	resumes                   bool
	lastOption                string // the last that was given
}

var (
	// verifyModes has memcached's none, request, require and once. The last differs only in renegotiation, which Go lacks.
	verifyModes = map[string]tls.ClientAuthType{
		"0": tls.NoClientCert, "1": tls.VerifyClientCertIfGiven, "2": tls.RequireAndVerifyClientCert, "3": tls.RequireAndVerifyClientCert,
	}
	tlsVersions = map[string]uint16{
		"0": tls.VersionTLS10, "1": tls.VersionTLS11, "2": tls.VersionTLS12, "3": tls.VersionTLS13,
		"tlsv1.0": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13,
	}
	// cipherSuites has the suites of TLS 1.2 that Go holds to be secure, by OpenSSL's names.
	cipherSuites = map[string]uint16{
		"ECDHE-ECDSA-AES128-GCM-SHA256": tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
		"ECDHE-ECDSA-AES256-GCM-SHA384": tls.TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
		"ECDHE-ECDSA-CHACHA20-POLY1305": tls.TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
		"ECDHE-ECDSA-AES128-SHA":        tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA,
		"ECDHE-ECDSA-AES256-SHA":        tls.TLS_ECDHE_ECDSA_WITH_AES_256_CBC_SHA,
		"ECDHE-RSA-AES128-GCM-SHA256":   tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
		"ECDHE-RSA-AES256-GCM-SHA384":   tls.TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
		"ECDHE-RSA-CHACHA20-POLY1305":   tls.TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
		"ECDHE-RSA-AES128-SHA":          tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA,
		"ECDHE-RSA-AES256-SHA":          tls.TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA,
	}
)

func (t *tlsConfig) setOption(name, value string) error {
	t.lastOption = name
	var ok bool
	switch name {
	case "ssl_chain_cert":
		t.certFile = value
	case "ssl_key":
		t.keyFile = value
	case "ssl_ca_cert":
		t.caFile = value
	case "ssl_session_cache":
		t.resumes = true
	case "ssl_keyformat":
		if value != "1" && !strings.EqualFold(value, "PEM") {
			return errors.New("the key must be in PEM; convert it with openssl pkey")
		}
	case "ssl_verify_mode":
		if t.clientAuth, ok = verifyModes[value]; !ok {
			return errors.New("want 0 for none, 1 to request a certificate, or 2 or 3 to require one")
		}
	case "ssl_min_version":
		if t.minVersion, ok = tlsVersions[strings.ToLower(value)]; !ok {
			return errors.New("want tlsv1.0 to tlsv1.3, or 0 to 3")
		}
	case "ssl_ciphers":
		return t.setCiphers(value)
	default:
		return errUnknownOption
	}
	return nil
}

// setCiphers takes names with colons between them. It has none of OpenSSL's keywords and operators, and refuses them
// rather than allow a suite that they would have ruled out.
func (t *tlsConfig) setCiphers(list string) error {
	t.ciphers = nil
	for name := range strings.SplitSeq(list, ":") {
		id, ok := cipherSuites[name]
		if !ok {
			return fmt.Errorf("%q is not a suite that this server has; name each in full, as in ECDHE-RSA-AES128-GCM-SHA256", name)
		}
		t.ciphers = append(t.ciphers, id)
	}
	return nil
}

func (t *tlsConfig) check() error {
	switch {
	case !t.enabled && t.lastOption != "":
		return fmt.Errorf("-o %s needs -Z, without which there is no TLS", t.lastOption)
	case t.enabled && t.certFile == "":
		return errors.New("-Z needs -o ssl_chain_cert=FILE")
	case t.clientAuth != tls.NoClientCert && t.caFile == "":
		return errors.New("-o ssl_verify_mode needs -o ssl_ca_cert=FILE, with the authorities that sign clients' certificates")
	}
	return nil
}

// certificates gives each new connection the certificates that were read last.
type certificates struct {
	settings *tlsConfig
	current  atomic.Pointer[tls.Config]
}

// refresh reads the files again. If it fails, the certificates stay as they were.
func (c *certificates) refresh() error {
	t := c.settings
	pair, err := tls.LoadX509KeyPair(t.certFile, cmp.Or(t.keyFile, t.certFile))
	if err != nil {
		return fmt.Errorf("-o ssl_chain_cert and ssl_key: %w", err)
	}
	config := &tls.Config{
		Certificates: []tls.Certificate{pair}, ClientAuth: t.clientAuth, CipherSuites: slices.Clone(t.ciphers),
		MinVersion: cmp.Or(t.minVersion, tls.VersionTLS12), SessionTicketsDisabled: !t.resumes,
	}
	if t.caFile != "" {
		authorities, err := os.ReadFile(t.caFile)
		if err != nil {
			return fmt.Errorf("-o ssl_ca_cert: %w", err)
		}
		config.ClientCAs = x509.NewCertPool()
		if !config.ClientCAs.AppendCertsFromPEM(authorities) {
			return fmt.Errorf("-o ssl_ca_cert: %s has no certificate in PEM", t.caFile)
		}
	}
	c.current.Store(config)
	return nil
}

// config returns the configuration for a listener.
func (c *certificates) config() *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return c.current.Load(), nil }}
}
