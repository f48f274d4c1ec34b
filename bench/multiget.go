package main

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"

	"github.com/swapcache/swapcache/internal/sim/workload"
)

const (
	multigetKeys  = 32
	multigetConns = 2
)

func benchMultigetRAM(name, dir string) ([]figure, error) {
	var rate float64
	err := withServer(name, dir, func(s store) error {
		rate = multigets(s.(textStore), dataset{keys: 100_000, valueSize: 200})
		return nil
	})
	return []figure{{"keys (k/s)", rate / 1e3, higher}}, err
}

// benchMultigetDisk counts only the keys that are read from the disk, and not the few that hit in RAM.
func benchMultigetDisk(name, dir string) ([]figure, error) {
	const valueSize, bareReaders = 4000, 16
	var rate float64
	var err error
	if name == "pread" {
		rate, err = barePreads(dir, readSize(valueSize), bareReaders)
	} else {
		err = withServer(name, dir, func(s store) error {
			server := s.(textStore)
			rate = multigets(server, dataset{keys: gib / readSize(valueSize), valueSize: valueSize})
			stats := server.stats()
			rate *= stats["disk_hits"] / stats["get_hits"]
			return nil
		})
	}
	return []figure{{"reads from disk (k/s)", rate / 1e3, higher}}, err
}

// multigets fills a server, and returns how many keys a second it gives to gets of several uniform keys at once.
// It checks each value's length and first bytes.
func multigets(s textStore, d dataset) float64 {
	s.fill(d)
	order := d.uniform()
	return multigetKeys * timed(5**duration, multigetConns, order, func() func(_, first int) {
		c, key := <-s, make([]byte, workload.KeyLen)
		header := []byte(fmt.Sprintf(" 0 %d\r\n", d.valueSize))
		itemLen := len("VALUE ") + hex.EncodedLen(len(key)) + len(header) + d.valueSize + len("\r\n")
		return func(_, first int) {
			// The keys of a get are far apart, so that they are not neighbours in RAM or on disk.
			nth := func(n int) int { return (first + n*7919) % d.keys }
			c.request = append(c.request[:0], "get"...)
			for n := range multigetKeys {
				c.request = hex.AppendEncode(append(c.request, ' '), workload.Key(key, nth(n)))
			}
			c.request = append(c.request, "\r\n"...)
			_, err := c.Write(c.request)
			must(err)
			for n := range multigetKeys {
				c.expect("VALUE ")
				item := c.next(itemLen - len("VALUE "))[hex.EncodedLen(len(key)):]
				if value, ok := bytes.CutPrefix(item, header); !ok || binary.LittleEndian.Uint64(value) != uint64(nth(n)) {
					panic(fmt.Sprintf("key %d is missing, or has the wrong value", nth(n)))
				}
			}
			c.expect("END\r\n")
		}
	})
}

// next returns the next n bytes of the replies, which are good until the next read.
func (c *textConn) next(n int) []byte {
	got, err := c.replies.Peek(n)
	must(err)
	_, _ = c.replies.Discard(n) // they are buffered
	return got
}

// expect reads a reply, or the start of one. No reply is shorter than END, so it checks that much before it waits for more.
func (c *textConn) expect(want string) {
	const shortest = len("END\r\n")
	if string(c.next(shortest)) != want[:shortest] || string(c.next(len(want)-shortest)) != want[shortest:] {
		panic("the reply is not " + want)
	}
}

// fill sets every key of a dataset, without waiting for each reply.
func (s textStore) fill(d dataset) {
	c := <-s
	defer func() { s <- c }()
	w, source := bufio.NewWriterSize(c, 256*kib), d.client()
	for i := range d.keys {
		binary.LittleEndian.PutUint64(source.value, uint64(i))
		fmt.Fprintf(w, "set %x 0 0 %d noreply\r\n%s\r\n", source.keyOf(i), len(source.value), source.value)
	}
	must(w.Flush())
	c.ask([]byte("mn\r\n"))
}

// stats returns the server's numeric statistics.
func (s textStore) stats() map[string]float64 {
	c := <-s
	defer func() { s <- c }()
	stats := map[string]float64{}
	for line := string(c.ask([]byte("stats\r\n"))); !strings.HasPrefix(line, "END"); {
		words := strings.Fields(line)
		stats[words[1]], _ = strconv.ParseFloat(words[2], 64)
		var err error
		line, err = c.replies.ReadString('\n')
		must(err)
	}
	return stats
}
