// Package trace reads cache traces: tables of keys and sizes in the forms that people save them in, the CSV that
// libCacheSim, CacheLib and Twitter publish, and libCacheSim's binary oracleGeneral. Each may be gzipped or in zstd.
// The content says which it is, so a file's name does not matter.
package trace

import (
	"fmt"
	"io"
	"time"
)

// DefaultSize is the size of a request that gives none.
const DefaultSize = 1000

// Request is one row.
type Request struct {
	Key   []byte // valid until the next call of Next
	Size  int    // of the value
	Count int    // how many times in a row it was made
	Line  int    // or in a binary trace the record's number, from 1

	// Both are zero unless the Reader is Timed.
	Time time.Duration // since the first request. It never goes back
	TTL  time.Duration // zero for none

	Op Op
	// NoValue marks a read that found nothing when the trace was taken, so that there is no value to store after a miss.
	NoValue bool
}

// Reader streams the requests of a trace.
type Reader struct {
	next func() (Request, error)
	unit string // what a Request's Line counts

	// Timed says that the trace has both a clock and TTLs.
	Timed bool
	// Notes say what in the trace is passed over, for the user to see.
	Notes []string
}

// NewReader reads enough of r to tell its compression, its format and its columns.
func NewReader(r io.Reader) (*Reader, error) {
	in, start, err := decompress(r)
	if err != nil {
		return nil, err
	}
	if isOracleGeneral(start) {
		return &Reader{next: (&oracleReader{in: in}).next, unit: "record"}, nil
	}
	if err := refuseOtherFormats(start); err != nil {
		return nil, err
	}
	table, notes, err := newTableReader(newLineReader(in, start))
	if err != nil {
		return nil, err
	}
	return &Reader{next: table.next, unit: "line", Timed: table.layout.timed(), Notes: notes}, nil
}

// Next returns the next request, or io.EOF.
func (r *Reader) Next() (Request, error) { return r.next() }

// Where says where a request is in the file, as in "line 7".
func (r *Reader) Where(req Request) string { return fmt.Sprintf("%s %d", r.unit, req.Line) }
