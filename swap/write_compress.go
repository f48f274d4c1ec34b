package swap

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/swapcache/swapcache/internal/engine/compress"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	// minCompressed is the shortest body that is tried. A shorter one seldom shrinks by a whole unit of its record's size.
	minCompressed = 128
	// leastGain is the inverse of the least that a body must shrink by, to be worth expanding at every read.
	leastGain = 16
	// expectedRatio is how much larger batches are with compression, so that the writes are not much smaller.
	expectedRatio = 2
	// trialBlocks is after how many blocks a body that has not shrunk is given up on.
	trialBlocks = 2
)

// compressionTotals counts the bytes of the bodies that have been written. It is in the region.
type compressionTotals struct{ raw, stored atomic.Int64 }

// compressor is one writer's part in Options.Compress. A record's size has to be known before it is placed, so a write's bodies
// are all compressed first. Those that the buffer has no room for are compressed twice: to be measured, and to be written.
type compressor struct {
	buf    []byte // nil if nothing is compressed. Its last compress.MaxBlock bytes are for the block in hand
	used   int
	bodies []storedBody // one for each record of the write
}

// storedBody is what goes to disk for a record's body.
type storedBody struct {
	bytes []byte // nil if it has to be compressed again
	len   int
	sum   uint64
}

// reserveCompressors gives each writer a buffer.
func (s *Store) reserveCompressors(storage *virtmem.Storage) error {
	totals, err := virtmem.Reserve[compressionTotals](storage, 1)
	for _, w := range s.writers.all {
		var errBuffer error
		w.compressor.buf, errBuffer = virtmem.Reserve[byte](storage, expectedRatio*len(w.log.buf)+compress.MaxBlock)
		err = errors.Join(err, errBuffer)
	}
	if err == nil {
		s.compression = &totals[0]
	}
	return err
}

// prepare decides how each record's body is stored.
func (c *compressor) prepare(records []Record) {
	c.used, c.bodies = 0, c.bodies[:0]
	if c.buf == nil {
		return
	}
	for i := range records {
		c.bodies = append(c.bodies, c.shrink(records[i].Data[records[i].HeadLen:]))
	}
}

func (c *compressor) shrink(body []byte) storedBody {
	asItIs := storedBody{bytes: body, len: len(body)}
	if len(body) < minCompressed {
		return asItIs
	}
	var sum xxhash.Digest
	sum.Reset()
	room := len(c.buf) - compress.MaxBlock
	raw, stored := 0, 0
	for part := range slices.Chunk(body, compress.BlockSize) {
		block := compress.Block(c.buf[min(c.used+stored, room):], part)
		raw, stored = raw+len(part), stored+len(block)
		if stored > raw-raw/leastGain && raw >= min(len(body), trialBlocks*compress.BlockSize) {
			return asItIs
		}
		_, _ = sum.Write(block) // it never fails
	}
	result := storedBody{len: stored, sum: sum.Sum64()}
	if c.used+stored <= room {
		result.bytes = c.buf[c.used:][:stored]
		c.used += stored
	}
	return result
}

// shrunk reports whether a record of the write is stored compressed.
func (c *compressor) shrunk(i int, r *Record) bool {
	return c.buf != nil && c.bodies[i].len < len(r.Data)-r.HeadLen
}

// storedLen returns the length of a record's head and stored body.
func (c *compressor) storedLen(i int, r *Record) int {
	if c.shrunk(i, r) {
		return r.HeadLen + c.bodies[i].len
	}
	return len(r.Data)
}

// put appends a record that has been placed.
func (c *compressor) put(l *appendLog, i int, r *Record) {
	head, body := r.Data[:r.HeadLen], r.Data[r.HeadLen:]
	if !c.shrunk(i, r) {
		l.putHead(format.NewFrame(head, body), head, r.Loc.position())
		l.put(body)
		return
	}
	stored := c.bodies[i]
	l.putHead(format.Frame{HeadLen: uint32(len(head)), BodyLen: uint32(stored.len), BodySum: stored.sum}, head, r.Loc.position())
	if stored.bytes != nil {
		l.put(stored.bytes)
		return
	}
	for part := range slices.Chunk(body, compress.BlockSize) {
		l.put(compress.Block(c.buf[len(c.buf)-compress.MaxBlock:], part))
	}
}

// count adds a write that has worked to the totals, which may be nil.
func (t *compressionTotals) count(c *compressor, records []Record) {
	if t == nil {
		return
	}
	var raw, stored int64
	for i := range records {
		raw, stored = raw+int64(len(records[i].Data)-records[i].HeadLen), stored+int64(c.bodies[i].len)
	}
	t.raw.Add(raw)
	t.stored.Add(stored)
}

// ratio returns the raw bytes for each one stored, or 0 before any.
func (t *compressionTotals) ratio() float64 {
	if t == nil || t.stored.Load() == 0 {
		return 0
	}
	stored := t.stored.Load()
	return float64(t.raw.Load()) / float64(stored)
}
