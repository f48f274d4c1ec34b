package kv_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/test/testkit"
	"github.com/swapcache/swapcache/kv"
)

// The descriptor's checksum is right, so only Open's own checks stand in its way. Its key has real chunks, and another has a real object.
func FuzzStoredDescriptor(f *testing.F) {
	const id, otherID, size, log2 = uint64(1 << 32), uint64(3 << 32), 5*kv.ChunkSize + 100, uint8(14)
	for _, size := range []int64{size, size - 1, size + 1, size + kv.ChunkSize, 2 * kv.ChunkSize, 0, -1, 1 << 38, math.MaxInt64} {
		f.Add(id, size, log2)
	}
	for _, log2 := range []uint8{0, 15, 20, 64} {
		f.Add(id, int64(size), log2)
	}
	for _, id := range []uint64{0, 5 << 32, id + 1} {
		f.Add(id, int64(size), log2)
	}
	key, value := testkit.Key(1), testkit.Value(1, size)
	f.Fuzz(func(t *testing.T, storedID uint64, storedSize int64, storedLog2 uint8) {
		if storedID>>32 == otherID>>32 {
			t.Skip("SetFrom never gives two objects one number, and Open cannot tell which of two is the true one")
		}
		opts := kv.Options{Memory: 4 * MiB, Disk: 4 * MiB, Dir: t.TempDir(), BufferedIO: true}
		s := open(t, opts)
		k := kind(t, s, "")
		require.NoError(t, k.SetFromWithID(otherID, testkit.Key(2), testkit.Stream(testkit.Value(2, size))))
		require.NoError(t, k.StoreChunks(id, key, testkit.Stream(value)))
		require.NoError(t, k.ForgeDescriptor(key, storedID, storedSize, storedLog2))
		require.NoError(t, s.Close())

		s = open(t, opts)
		k = kind(t, s, "")
		require.NoError(t, s.CheckAsItIs())
		got, err := k.Get(nil, key)
		switch {
		case storedID == id && storedSize == size && storedLog2 == log2:
			require.NoError(t, err)
			require.True(t, bytes.Equal(value, got))
		case err == nil:
			require.Len(t, got, int(storedSize))
			require.True(t, bytes.HasPrefix(value, got), "it may only have fewer chunks")
		case !errors.Is(err, kv.ErrTooLarge):
			require.ErrorIs(t, err, kv.ErrNotFound)
		}
		require.NoError(t, k.Delete(key))
		requireStreams(t, k, testkit.Key(2), testkit.Value(2, size))
		require.NoError(t, k.Delete(testkit.Key(2)))
		require.NoError(t, s.Check())
		require.Zero(t, s.Stats().Disk.Live)
	})
}

// anyReader is what kv.Reader and bytes.Reader have in common.
type anyReader interface {
	io.ReadSeeker
	io.ReaderAt
	io.WriterTo
}

// readerCall is one call on a reader. A fuzzer's input is a series of them, as encoding/binary lays them out.
type readerCall struct {
	Method, Whence uint8
	Offset         int32 // the low 9 bits of this and of Size are ignored, so that many calls fall within the value
	Size           uint32
}

// The methods.
const (
	callRead = iota
	callReadAt
	callSeek
	callWriteTo
	readerMethods
)

type readerResult struct {
	n           int64
	eof, failed bool
}

// shortWriter fails once it is full.
type shortWriter struct{ rest []byte }

func (w *shortWriter) Write(p []byte) (int, error) {
	n := copy(w.rest, p)
	w.rest = w.rest[n:]
	if n < len(p) {
		return n, io.ErrShortWrite
	}
	return n, nil
}

// on makes the call, and returns what it has read too.
func (c readerCall) on(r anyReader) (data []byte, result readerResult) {
	offset, buf := int64(c.Offset>>9), make([]byte, c.Size>>9%(2*MiB))
	var n int
	var err error
	switch c.Method % readerMethods {
	case callRead:
		n, err = r.Read(buf)
	case callReadAt:
		n, err = r.ReadAt(buf, offset)
	case callSeek:
		result.n, err = r.Seek(offset, int(c.Whence%4))
	case callWriteTo:
		result.n, err = r.WriteTo(&shortWriter{buf})
		n = int(result.n)
	}
	result.eof = errors.Is(err, io.EOF) && len(buf) > 0 // package io allows either answer to an empty read at the end
	result.failed = err != nil && !errors.Is(err, io.EOF)
	return buf[:n], result
}

func FuzzReaderAgreesWithBytesReader(f *testing.F) {
	s, err := kv.Open(quick(kv.Options{Memory: 4 * MiB, Disk: 16 * MiB, Dir: f.TempDir(), BufferedIO: true, Compress: true}))
	require.NoError(f, err)
	f.Cleanup(func() { require.NoError(f, errors.Join(s.Check(), s.Close())) })
	k, err := s.CreateKind("", kv.KindOptions{Kept: true})
	require.NoError(f, err)

	var values [][]byte
	rng := testkit.Rand(f)
	for i, size := range []int{0, 1000, 600 * KiB, 64 * KiB, 2*MiB + 77} { // the last two are large objects
		value := testkit.FillMixed(make([]byte, size), 2*i+1)
		values = append(values, value)
		if i < 3 {
			err = k.Set(testkit.Key(i), value)
		} else {
			_, err = k.SetFrom(testkit.Key(i), testkit.Stream(value), 0)
		}
		require.NoError(f, err)

		calls := make([]readerCall, 60)
		for n := range calls {
			offset, length := rng.IntN(size*3/2+2)-size/4, rng.IntN(size>>rng.IntN(8)+2)
			calls[n] = readerCall{uint8(rng.Int()), uint8(rng.Int()), int32(offset << 9), uint32(length << 9)}
		}
		input, err := binary.Append(nil, binary.LittleEndian, calls)
		require.NoError(f, err)
		f.Add(uint8(i), input)
	}

	f.Fuzz(func(t *testing.T, which uint8, input []byte) {
		i := int(which) % len(values)
		calls := make([]readerCall, min(len(input)/binary.Size(readerCall{}), 100))
		require.NoError(t, binary.Read(bytes.NewReader(input), binary.LittleEndian, calls))
		r, reference := openReader(t, k, testkit.Key(i)), bytes.NewReader(values[i])
		position := readerCall{Method: callSeek, Whence: io.SeekCurrent}
		for n, c := range slices.Concat(calls, []readerCall{position}) {
			wantData, want := c.on(reference)
			gotData, got := c.on(r)
			require.Equal(t, want, got, "call %d: %+v", n, c)
			require.True(t, bytes.Equal(wantData, gotData), "call %d: %+v", n, c)
		}
	})
}
