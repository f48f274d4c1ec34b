// Package kv is the store under the cache: kind → key → value, in RAM and on disk.
//
// A [Store] is one region and one swap directory, which several processes may share.
// Each [Kind] in its root table has its own index and its own swap file. An entry is
// one block, laid out as
//
//	| key length | kind, version | value length | key | expiry | value | home |
//	|     2      |       6       |      4       |     | 0 or 8 |       | 0 or 8
//
// and goes to disk as it is, without its home: that is where the disk has a copy,
// for as long as the block is clean.
//
// The index slot is the truth. A block or a record is an entry's only while the
// slot leads to it, and the slot, the block's bytes and the record's freeing all
// change under one stripe lock. No lock is held across I/O or a caller's function.
// In a shared store a write takes effect by one store to the slot, so its process
// may be killed at any instruction: the rest is rebuilt from the slots.
package kv
