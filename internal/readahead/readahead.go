// Package readahead lets the server have the values of its next few gets read from the disk together.
//
// Package kv implements it. GetMany would not serve: it returns no versions, allocates without a bound, and its values
// may be out of date by the time that a pipelined command needs them.
package readahead

import "time"

// Reader reads ahead in one kind, for one goroutine. A round is some calls of Add, one of Read, and then those of Take.
type Reader interface {
	// Add notes a key that is about to be read. It returns about how many bytes the round has to read from the disk so far.
	Add(key []byte) (size int)
	// Swapped returns how many of the round's keys seem to be on disk.
	Swapped() int
	// Read reads those keys' values into buf, which it keeps until Reset. It passes over any that fail, or do not fit.
	Read(buf []byte)
	// Take does a Get of the key, if its value has been read ahead, is still current and fits in dst. Keys must be taken
	// in the order in which they were added, though any may be left out. If it returns false, the caller must use Get.
	Take(dst, key []byte) (Entry, bool)
	// Reset ends the round.
	Reset()
}

// Entry is the result of a Take.
type Entry struct {
	Value   []byte // appended to dst
	Version uint64
	Expires time.Time // zero if it never does
}

// New returns a Reader for a *kv.Kind, or nil if the kind has no disk. Package kv sets it, so that its own API need not
// name this package.
var New func(kind any) Reader
