// Package kv is the store under the cache: kind → key → value, in RAM and on disk.
//
// A [Store] owns one region and one swap directory. Each [Kind] in it has its own
// index and its own swap file. An entry is one block, laid out as
//
//	| key length | kind | value length | key | expiry | value | home |
//	|     2      |  2   |      4       |     | 0 or 8 |       | 0 or 8
//
// and goes to disk as it is, without its home: that is where the disk has a copy,
// for as long as the block is clean.
//
// The index slot is the truth. A block or a record is an entry's only while the
// slot leads to it, and the slot, the block's bytes and the record's freeing all
// change under one stripe lock. No lock is held across I/O or a caller's function.
package kv
