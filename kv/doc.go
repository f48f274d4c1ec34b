// Package kv is the store under the cache: kind → key → value, in RAM and on disk.
//
// A [Store] is one region of memory and one swap directory, which several processes may share. Each [Kind] in it is
// a table of keys, with its own index and its own swap file.
//
// # How it works
//
// An entry in RAM is one block, laid out as
//
//	| key length | kind, version | value length | key | expiry | value | disk copy |
//	|     2      |       6       |      4       |     | 0 or 8 |       |  0 or 8   |
//
// On disk it is a record: the same bytes without the last field. That field says where the disk has a copy of the
// block, and means something only while the block is clean.
//
// A block or a record belongs to an entry only while a slot of the index leads to it. One lock, the key's stripe,
// is held to change the slot, to change the block's bytes, and to free the record. In a shared store a write takes
// effect by one store to the slot, so its process may be killed at any instruction: the rest can be rebuilt from the slots.
//
// A caller's function runs with no lock held, and a key's record is read with its stripe unlocked. Other locks are
// held across I/O: the heap's eviction locks while entries are swapped out or flushed, the index's resize lock while
// it waits for memory, and the root lock while a kind's file is made or removed.
//
// # Where to start reading
//
//	get.go           a hit in RAM: a seqlock read, with no lock
//	get_locked.go    every other read, including one from disk
//	set_steps.go     a write
//	search.go        finding a key's slot under its stripe
//	block_owner.go   a swap-out, as the heap drives it
//	record_index.go  compaction and eviction on disk, as the swap store drives them
//	object.go        large objects, which SetFrom stores and Reader reads
//	repair.go        what follows the death of a process
package kv
