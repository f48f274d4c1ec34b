package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

// oracleGeneral is libCacheSim's binary format. It has no header, and each record is a read, little-endian:
//
//	| time in seconds 4 | object ID 8 | size 4 | number of the object's next request 8 |
const oracleRecordSize = 24

type oracleRecord [oracleRecordSize]byte

func (r *oracleRecord) id() []byte   { return r[4:12] }
func (r *oracleRecord) size() uint32 { return binary.LittleEndian.Uint32(r[12:]) }

// nextIsUnder reports whether the next request's number is under limit, or is one of the values that stand for
// "never" and "unknown". It is the only field that random bytes are unlikely to get right.
func (r *oracleRecord) nextIsUnder(limit int64) bool {
	next := int64(binary.LittleEndian.Uint64(r[16:]))
	return next >= -2 && next < limit || next == math.MaxInt64
}

// isOracleGeneral reports whether a file starts with plausible records.
func isOracleGeneral(start []byte) bool {
	// This is 38 billion requests. Text never comes under it, not even in UTF-32, where the lowest character is a tab.
	const limit = '\t' << 32
	whole := start[:len(start)-len(start)%oracleRecordSize]
	for record := range slices.Chunk(whole, oracleRecordSize) {
		if !(*oracleRecord)(record).nextIsUnder(limit) {
			return false
		}
	}
	return slices.ContainsFunc(whole, func(b byte) bool { return b != 0 })
}

type oracleReader struct {
	in     io.Reader
	record oracleRecord
	number int
}

func (r *oracleReader) next() (Request, error) {
	n, err := io.ReadFull(r.in, r.record[:])
	r.number++
	switch {
	case errors.Is(err, io.EOF):
		return Request{}, io.EOF
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = fmt.Errorf("it has only %d of its %d bytes: the file is cut short", n, oracleRecordSize)
	case err == nil && !r.record.nextIsUnder(1<<48):
		err = errors.New("its next access is out of range: the file is damaged, or is not oracleGeneral")
	}
	if err != nil {
		return Request{}, fmt.Errorf("record %d: %w", r.number, err)
	}
	size := min(uint64(r.record.size()), math.MaxInt)
	return Request{Key: r.record.id(), Size: int(size), Count: 1, Line: r.number}, nil
}
