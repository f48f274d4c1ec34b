package format

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"

	"github.com/cespare/xxhash/v2"
)

// The saved index spares a restart the reading of the records. It is never more than that: if it is damaged, they are read.
//
//	file:   | header | batch | batch | ...
//	batch:  | checksum 8 | owner 2 | hash bits 2 | its slots here 4 | its slots in all 8 | slots of 15 |
//	slot:   | hash 8 | location 7 |
const (
	indexBatchHeader = 24
	slotSize         = 15
	indexBatchSlots  = 4096
	indexBatchSize   = indexBatchHeader + indexBatchSlots*slotSize

	// LocationBits is how many bits of a slot say where its record is.
	LocationBits = 53
)

// Slot is one record in the saved index.
type Slot struct {
	Hash     uint64 // of its key, as far as that was known
	Location uint64
}

// IndexBatch is some of one owner's slots.
type IndexBatch struct {
	IndexPart
	Slots []Slot
}

// IndexPart describes all of one owner's batches.
type IndexPart struct {
	Owner    Owner
	HashBits uint16 // which bits of each Hash are known: an index.Width
	Total    int64  // slots
}

// IndexSize returns a bound on the bytes that an owner's slots take.
func IndexSize(slots int64) int64 { return (slots/indexBatchSlots+1)*indexBatchHeader + slots*slotSize }

// indexBatchSum covers the seal and the batch's number, so a batch of another index, or from another place, fails it.
func indexBatchSum(batch []byte, seal uint64, number int) uint64 {
	return xxhash.Sum64(batch[8:]) ^ Mix(seal+uint64(number))
}

// IndexWriter writes the batches of a saved index, after its header.
type IndexWriter struct {
	out    *bufio.Writer
	seal   uint64
	number int
	batch  []byte
	part   IndexPart
}

// NewIndexWriter returns an IndexWriter, which the caller must Close.
func NewIndexWriter(file io.WriterAt, seal uint64) *IndexWriter {
	out := bufio.NewWriterSize(io.NewOffsetWriter(file, HeaderSize), 4*indexBatchSize)
	return &IndexWriter{out: out, seal: seal, batch: make([]byte, indexBatchHeader, indexBatchSize)}
}

// Begin starts the slots of an owner.
func (w *IndexWriter) Begin(part IndexPart) error {
	err := w.endBatch()
	w.part = part
	return err
}

// Add appends a slot, and reports whether that has filled a batch.
func (w *IndexWriter) Add(slot Slot) (endedBatch bool, err error) {
	var b [16]byte
	binary.LittleEndian.PutUint64(b[:], slot.Hash)
	binary.LittleEndian.PutUint64(b[8:], slot.Location)
	w.batch = append(w.batch, b[:slotSize]...)
	if len(w.batch) < indexBatchSize {
		return false, nil
	}
	return true, w.endBatch()
}

func (w *IndexWriter) endBatch() error {
	if len(w.batch) == indexBatchHeader {
		return nil
	}
	le := binary.LittleEndian
	le.PutUint16(w.batch[8:], uint16(w.part.Owner))
	le.PutUint16(w.batch[10:], w.part.HashBits)
	le.PutUint32(w.batch[12:], uint32(len(w.batch)-indexBatchHeader)/slotSize)
	le.PutUint64(w.batch[16:], uint64(w.part.Total))
	le.PutUint64(w.batch, indexBatchSum(w.batch, w.seal, w.number))
	_, err := w.out.Write(w.batch)
	w.batch = w.batch[:indexBatchHeader]
	w.number++
	return err
}

// Close writes what is buffered.
func (w *IndexWriter) Close() error {
	if err := w.endBatch(); err != nil {
		return err
	}
	return w.out.Flush()
}

// IndexReader reads the batches of a saved index.
type IndexReader struct {
	in     io.Reader
	seal   uint64
	number int
	buf    []byte
	slots  []Slot
}

// NewIndexReader returns an IndexReader for a file whose header has the given seal.
func NewIndexReader(file io.ReaderAt, seal uint64) *IndexReader {
	in := bufio.NewReaderSize(io.NewSectionReader(file, HeaderSize, math.MaxInt64), 4*indexBatchSize)
	return &IndexReader{in: in, seal: seal, buf: make([]byte, indexBatchSize), slots: make([]Slot, 0, indexBatchSlots)}
}

var errDamagedBatch = errors.New("a batch of it is damaged")

// Next returns the next batch, whose slots are valid until the call after.
func (r *IndexReader) Next() (IndexBatch, error) {
	le := binary.LittleEndian
	if _, err := io.ReadFull(r.in, r.buf[:indexBatchHeader]); err != nil {
		return IndexBatch{}, err
	}
	owner, hashBits, n, total := le.Uint16(r.buf[8:]), le.Uint16(r.buf[10:]), le.Uint32(r.buf[12:]), le.Uint64(r.buf[16:])
	if owner >= MaxOwners || n == 0 || n > indexBatchSlots || total > Positions/MinFootprint {
		return IndexBatch{}, errDamagedBatch
	}
	batch := r.buf[:indexBatchHeader+n*slotSize]
	if _, err := io.ReadFull(r.in, batch[indexBatchHeader:]); err != nil {
		return IndexBatch{}, err
	}
	if le.Uint64(batch) != indexBatchSum(batch, r.seal, r.number) {
		return IndexBatch{}, errDamagedBatch
	}
	r.number++
	slots := r.slots[:0]
	for rest := batch[indexBatchHeader:]; len(rest) > 0; rest = rest[slotSize:] {
		slots = append(slots, Slot{Hash: le.Uint64(rest), Location: le.Uint64(rest[7:]) >> 8 % (1 << LocationBits)})
	}
	return IndexBatch{IndexPart{Owner(owner), hashBits, int64(total)}, slots}, nil
}
