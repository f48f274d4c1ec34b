package swapcache

import (
	"github.com/swapcache/swapcache/kv"
)

// The errors that callers act on. Match them with errors.Is.
var (
	// ErrNotFound says that the key has no value.
	ErrNotFound = kv.ErrNotFound
	// ErrTooLarge says that a key or a value is over its limit.
	ErrTooLarge = kv.ErrTooLarge
	// ErrClosed says that Close has been called.
	ErrClosed = kv.ErrClosed
	// ErrFull says that memory which a call needed was held: for seconds by references
	// and View callbacks, or by the kept kinds of the same store. From Flush, it says that the disk is full.
	ErrFull = kv.ErrFull
)
