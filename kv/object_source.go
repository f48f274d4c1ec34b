package kv

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/swapcache/swapcache/internal/base/bytesize"
)

// maxEmptyReads is how often in a row a stream may give neither bytes nor an error, as in package bufio.
const maxEmptyReads = 100

// source is the stream of a SetFrom.
type source struct {
	kind   *Kind
	plan   objectPlan
	r      io.Reader
	read   int64
	ended  bool
	unread []byte // has been read from r, and comes first
}

// check finds what is wrong before anything has been read.
func (src *source) check() error {
	sized, ok := src.r.(interface{ Len() int })
	switch {
	case src.r == nil:
		return errors.New("swapcache: the reader is nil")
	case src.kind.dropped():
		return ErrDropped
	case ok && int64(sized.Len()) > src.plan.limit:
		return src.errTooLarge()
	}
	return nil
}

func (src *source) errTooLarge() error {
	why := "a quarter of Disk, or of the kind's quota"
	if !src.kind.swaps {
		why = "with no disk, a quarter of Memory, up to " + bytesize.Format(maxValueLen)
	} else if !src.kind.store.features.LargeObjects {
		why = "a quarter of Memory, while the shared file is of version 1; close the store and delete that file, and Dir will keep its entries"
	}
	return fmt.Errorf("%w: the stream is over the limit of %s: %s", ErrTooLarge, bytesize.Format(src.plan.limit), why)
}

// fill fills p, unless the stream ends first.
func (src *source) fill(p []byte) (n int, err error) {
	n = copy(p, src.unread)
	src.unread = src.unread[n:]
	for empty := 0; n < len(p) && !src.ended; {
		got, err := src.r.Read(p[n:])
		if got < 0 || got > len(p)-n {
			return n, fmt.Errorf("swapcache: read the value: the reader returned %d for a buffer of %d B", got, len(p)-n)
		}
		n, src.read = n+got, src.read+int64(got)
		empty++
		if got > 0 {
			empty = 0
		}
		switch {
		case src.read > src.plan.limit:
			return n, src.errTooLarge()
		case err == io.EOF: //nolint:errorlint // an error that only wraps it is a failure, as it is to io.Copy
			src.ended = true
		case err != nil:
			return n, fmt.Errorf("swapcache: read the value: %w", err)
		case empty == maxEmptyReads:
			return n, fmt.Errorf("swapcache: read the value: %w", io.ErrNoProgress)
		}
	}
	return n, nil
}

// readStart reads as much as it takes to know whether the value is a large object.
func (src *source) readStart(to *scratch) error {
	for b := to.bytes[:0]; len(b) < src.plan.threshold && !src.ended; {
		b = slices.Grow(b, max(len(b), 4<<10))
		n, err := src.fill(b[len(b):min(cap(b), src.plan.threshold)])
		b = b[:len(b)+n]
		to.bytes = b
		if err != nil {
			return err
		}
	}
	return nil
}
