package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
)

const (
	loopback = "127.0.0.1"
	// noTLSPrefix before an address of -l leaves it without TLS, despite -Z.
	noTLSPrefix = "notls:"
)

type listener struct {
	net.Listener
	useTLS bool
}

// listen opens the server's listeners. With an error it still returns those that it opened, for the caller to close.
func (s *serveConfig) listen() (listeners []listener, err error) {
	if s.socket != "" {
		l, err := listenUnix(s.socket, s.socketMode)
		if err != nil {
			return nil, fmt.Errorf("%w; name another file with -s", err)
		}
		return []listener{{Listener: l}}, nil
	}
	hosts := s.hosts
	if len(hosts) == 0 {
		hosts = []string{loopback}
	}
	for _, host := range hosts {
		host, plain := strings.CutPrefix(host, noTLSPrefix)
		port := strconv.Itoa(s.port)
		if h, p, err := net.SplitHostPort(host); err == nil {
			host, port = h, p
		}
		l, err := listenTCP(strings.Trim(host, "[]"), port)
		if err != nil {
			return listeners, fmt.Errorf("%w; choose another address with -l or -p", err)
		}
		listeners = append(listeners, listener{l, s.tls.enabled && !plain})
	}
	return listeners, nil
}

// warnOfExposure logs each listener that other machines can reach with neither TLS nor a password.
func (s *serveConfig) warnOfExposure(listeners []listener, log *slog.Logger) {
	for _, l := range listeners {
		if tcp, ok := l.Addr().(*net.TCPAddr); ok && !tcp.IP.IsLoopback() && !l.useTLS && s.passwordFile == "" {
			log.Warn("listening beyond loopback with neither TLS nor a password, so whoever reaches it can read and change the cache; see -Z and -Y", "address", tcp)
		}
	}
}

func listenTCP(host, port string) (net.Listener, error) {
	return net.Listen("tcp", net.JoinHostPort(cmp.Or(host, loopback), port))
}

// listenUnix listens on a Unix socket. It replaces a socket that a killed server left at the path, but no other file.
func listenUnix(path string, mode fs.FileMode) (net.Listener, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", path); err == nil {
			_ = conn.Close()
		} else if errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(path) // if it stays, Listen says so
		}
	}
	l, err := net.Listen("unix", path)
	if err != nil || strings.HasPrefix(path, "@") { // an abstract socket has no file
		return l, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}
