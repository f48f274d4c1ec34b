package main

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

const (
	servedValue   = 4 * kib
	servedClients = 8
)

// benchMemcached measures a burst of sets, and then gets. It starts a new server for the gets,
// so that they do not depend on how much of the burst each server kept.
func benchMemcached(name, dir string) ([]figure, error) {
	var kept, sets, fromDisk, fromRAM float64
	err := withServer(name, dir, func(s store) error {
		burst := dataset{store: s, keys: gib / servedValue, valueSize: servedValue}
		sets = burst.fill()
		kept = 100 * float64(burst.held()) / float64(burst.keys)
		return nil
	})
	if err != nil {
		return nil, err
	}
	err = withServer(name, dir, func(s store) error {
		small, large := dataset{store: s, keys: 16 * mib / servedValue, valueSize: servedValue}, dataset{store: s, keys: 256 * mib / servedValue, valueSize: servedValue}
		if err := fillWhole(small); err != nil {
			return err
		}
		fromRAM = small.mix(servedClients, small.uniform(), 0)
		if err := fillWhole(large); err != nil {
			return err
		}
		fromDisk = large.mix(servedClients, large.uniform(), 0)
		return nil
	})
	return []figure{
		{"kept of a burst of 1 GiB (%)", kept, higher},
		{"new keys in the burst, 2 clients (k/s)", sets / 1e3, forInformation},
		{"gets of 256 MiB held whole, 8 clients (k/s)", fromDisk / 1e3, higher},
		{"gets of 16 MiB in RAM, 8 clients (k/s)", fromRAM / 1e3, higher},
	}, err
}

// fillWhole sets the missing keys, with pauses for extstore to keep up, until none is missing.
func fillWhole(d dataset) error {
	c := d.client()
	for range 30 {
		missing := 0
		for i := range d.keys {
			if c.get(i) {
				continue
			}
			c.set(i)
			missing++
			if missing%256 == 0 {
				time.Sleep(10 * time.Millisecond)
			}
		}
		if missing == 0 {
			return nil
		}
	}
	return errors.New("the server keeps dropping keys, however often they are set")
}

// withServer runs fn against a new server on a loopback port.
func withServer(name, parent string, fn func(store) error) (err error) {
	dir, err := os.MkdirTemp(parent, "")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	address := free.Addr().(*net.TCPAddr)
	must(free.Close())
	server, err := serverCommand(name, dir, "-l", "127.0.0.1", "-p", strconv.Itoa(address.Port), "-m", "64")
	if err != nil {
		return err
	}
	server.Stderr = os.Stderr
	if err := server.Start(); err != nil {
		return fmt.Errorf("%w; install memcached, or leave it out with -stores", err)
	}
	defer func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	}()

	s := make(textStore, servedClients)
	for deadline := time.Now().Add(10 * time.Second); len(s) < cap(s); time.Sleep(10 * time.Millisecond) {
		if conn, err := net.DialTCP("tcp", nil, address); err == nil {
			defer conn.Close()
			s <- &textConn{Conn: conn, replies: bufio.NewReaderSize(conn, 256*kib)}
		} else if time.Now().After(deadline) {
			return err
		}
	}
	return fn(s)
}

func serverCommand(name, dir string, args ...string) (*exec.Cmd, error) {
	if name == "memcached" {
		// memcached requires -u when it is run by root, and ignores it otherwise.
		return exec.Command("memcached", append(args, "-u", "root", "-o", "ext_path="+filepath.Join(dir, "extstore")+":4G")...), nil
	}
	binary := filepath.Join(dir, "swapcache")
	build := exec.Command("go", "build", "-o", binary, "./cmd/swapcache")
	build.Dir = ".."
	if out, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("build the server, which needs the benchmark to run in bench/: %w\n%s", err, out)
	}
	args = append(args, "-dir", filepath.Join(dir, "swap"), "-disk", "4g", "-buffered="+strconv.FormatBool(name == buffered))
	return exec.Command(binary, append([]string{"serve"}, args...)...), nil
}

// textStore is a client of the memcached text protocol: a pool of connections, each with one request at a time.
// It parses as little as it can, to leave the processors to the server.
type textStore chan *textConn

type textConn struct {
	net.Conn
	replies *bufio.Reader
	request []byte
}

// ask sends a request, and returns the first line of the reply.
func (c *textConn) ask(request []byte) []byte {
	c.request = request[:0]
	_, err := c.Write(request)
	must(err)
	line, err := c.replies.ReadSlice('\n')
	must(err)
	return bytes.TrimSpace(line)
}

func (s textStore) set(key, value []byte) {
	c := <-s
	defer func() { s <- c }()
	line := c.ask(fmt.Appendf(c.request, "set %x 0 0 %d\r\n%s\r\n", key, len(value), value))
	// A set that is refused for lack of memory is no failure of the run. Its key counts as not kept.
	if string(line) != "STORED" && !bytes.HasPrefix(line, []byte("SERVER_ERROR out of memory")) {
		panic(string(line))
	}
}

func (s textStore) get(dst, key []byte) ([]byte, bool) {
	c := <-s
	defer func() { s <- c }()
	line := c.ask(append(hex.AppendEncode(append(c.request, "get "...), key), "\r\n"...))
	if string(line) == "END" {
		return dst, false
	}
	n, err := strconv.Atoi(string(line[bytes.LastIndexByte(line, ' ')+1:]))
	must(err)
	dst = slices.Grow(dst, n)[:len(dst)+n]
	_, err = io.ReadFull(c.replies, dst[len(dst)-n:])
	must(err)
	_, err = c.replies.Discard(len("\r\nEND\r\n"))
	must(err)
	return dst, true
}

func (textStore) settle() {}
