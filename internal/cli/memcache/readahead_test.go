package memcache

import (
	"encoding/base64"
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/readahead"
	"github.com/swapcache/swapcache/internal/test/testkit"
)

// watchedReader notes how a connection uses its reader.
type watchedReader struct {
	readahead.Reader
	rounds    []int // the swapped keys of each that read anything
	taken     int
	afterRead func()
}

func (w *watchedReader) Read(buf []byte) {
	w.rounds = append(w.rounds, w.Swapped())
	w.Reader.Read(buf)
	if w.afterRead != nil {
		w.afterRead()
	}
}

func (w *watchedReader) Take(dst, key []byte) (readahead.Entry, bool) {
	e, ok := w.Reader.Take(dst, key)
	if ok {
		w.taken++
	}
	return e, ok
}

// compressible returns size bytes, of which the first half depend on id.
func compressible(id, size int) []byte { return append(testkit.Value(id, size/2), xs(size-size/2)...) }

// startSwapped returns a server whose keys, from 0 up, are all on disk.
func startSwapped(t *testing.T, opts swapcache.Options, keys, size int) fixture {
	t.Helper()
	testkit.Seed(t)
	opts.Memory, opts.Dir, opts.Disk = 8<<20, t.TempDir(), 64<<20
	cache, err := swapcache.Open(opts)
	require.NoError(t, err)
	for i := range keys {
		require.NoError(t, cache.Set([]byte(fmt.Sprint(i)), compressible(i, size)))
	}
	require.NoError(t, cache.Close())
	cache, err = swapcache.Open(opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, errors.Join(cache.Store().Check(), cache.Close())) })
	return startOn(t, cache, Options{})
}

// watch gives the input to a new connection all at once, and returns the output.
func (f fixture) watch(w *watchedReader, input string) string {
	conn := &script{input: []byte(input), piece: len(input)}
	c := f.newConn(conn)
	w.Reader, c.ahead.reader = c.ahead.reader, w
	c.serve()
	return string(conn.output)
}

func TestGetsThatArriveTogetherAreReadTogether(t *testing.T) {
	const keys, size = 40, 3000
	each := func(request func(key string) string) func(int) string {
		return func(first int) (input string) {
			for i := range keys {
				input += request(fmt.Sprint(first + i))
			}
			return input
		}
	}
	requests := []func(first int) string{
		func(first int) string {
			return "gets" + each(func(key string) string { return " " + key })(first) + crlf
		},
		each(func(key string) string { return "get " + key + crlf }),
		each(func(key string) string { return "mg " + key + " v c t N30 q" + crlf }),
		each(func(key string) string { return "mg " + base64.StdEncoding.EncodeToString([]byte(key)) + " b v" + crlf }),
		each(func(key string) string { return message{opcode: opGetKQ, key: key}.String() }),
	}
	for _, opts := range []swapcache.Options{{}, {BufferedIO: true}, {Compress: true}, {BufferedIO: true, Compress: true}} {
		f := startSwapped(t, opts, keys*len(requests), size)
		for n, request := range requests {
			var w watchedReader
			got := f.watch(&w, request(n*keys))
			assert.Equal(t, []int{keys}, w.rounds, n)
			assert.Equal(t, keys, w.taken, n)
			assert.EqualValues(t, (n+1)*keys, f.cache.Stats().DiskHits)
			assert.Contains(t, got, string(compressible(n*keys+keys-1, size)))
			assert.True(t, got == f.watch(new(watchedReader), request(n*keys)), "the replies from RAM are the same") //nolint:testifylint // Equal would print them
		}
	}
}

func TestLargeValuesAreReadAheadWithinTheBuffer(t *testing.T) {
	const keys, size = 20, 200_000
	f := startSwapped(t, swapcache.Options{}, keys, size)
	line, want := "get", ""
	for i := range keys {
		line += fmt.Sprint(" ", i)
		want += fmt.Sprintf("VALUE %d 0 %d\r\n%s\r\n", i, size, compressible(i, size))
	}
	var w watchedReader
	assert.True(t, f.watch(&w, line+crlf) == want+"END\r\n") //nolint:testifylint // Equal would print megabytes
	assert.Equal(t, []int{3, 3, 3, 3, 3, 3, 2}, w.rounds)
	assert.Equal(t, keys, w.taken)
	assert.EqualValues(t, keys, f.cache.Stats().DiskHits, "none is read twice")
}

func TestAValueThatChangesAfterItIsReadAheadIsNotServed(t *testing.T) {
	f := startSwapped(t, swapcache.Options{}, 4, 1)
	w := watchedReader{afterRead: func() { f.dial().expect("set 0 0 0 3|new|delete 1|", "STORED|DELETED|") }}
	assert.Equal(t, wire("VA 3|new|EN|HD s1|"), f.watch(&w, wire("mg 0 v|mg 1 v|mg 2 s|")))
	assert.Equal(t, 1, w.taken)
}

func TestGetsAreAnsweredWithNoBufferToReadAhead(t *testing.T) {
	f := startSwapped(t, swapcache.Options{}, 2, 1)
	var lent [][]byte
	for buf := f.readAheads.take(aheadBuffer, 0); buf != nil; buf = f.readAheads.take(aheadBuffer, 0) {
		lent = append(lent, buf)
	}
	var w watchedReader
	assert.Equal(t, wire("HD s1|HD s1|"), f.watch(&w, wire("mg 0 s|mg 1 s|")))
	assert.Empty(t, w.rounds)
	for _, buf := range lent {
		f.readAheads.give(buf)
	}
}
