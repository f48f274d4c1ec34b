// Package swap is part of the engine: applications want package swapcache, or package kv.
//
// It is the disk tier. It writes blocks to their owners' files as records, reads them back, and reclaims the space of
// those that are no longer wanted. It is a log-structured store: records are only ever appended, in large
// aligned writes, and space is reclaimed a segment at a time.
//
// The disk is cut into equal segments, which all owners draw from. A segment has the same place in whichever file it
// belongs to, so files have holes. A record that does not fit runs on into the next segment that its owner opens.
//
//	file:     | header | segment 0 | segment 1 | ... |
//	segment:  | summary | record | record | zeros to the end of the page | summary | record | ... |
//	record:   | frame | head | body | zeros |
//
// The package keeps no list of records, only the live bytes of each segment. A segment is free when it has none. To
// find out what is in a segment, it reads the segment's summaries and asks the [RecordIndex] about each record.
//
// With Options.Persist the records outlive the Store. The RecordIndex marks each one in the live bitmap while it is
// current, [Store.Seal] makes that survive a power cut, and [Store.Restore] hands the marked records to the next
// RecordIndex. A record must never be marked unless the RecordIndex holds it, or nothing would unmark it when its
// key is written again. durable.go has what it takes to survive a power cut without a seal.
//
// # Concurrency
//
// Reading, marking and freeing are safe for concurrent use. The methods that write say that they need the eviction lock:
// one caller at a time, of all the processes that share the Storage. That is the lock of memalloc.Heap.Exclusive; a user without a Heap supplies its own.
// With Options.Writers, that many swap-outs can run at once instead, as table_access.go describes.
//
// # Parts
//
// A [Store] only puts these together, and each uses those above it:
//
//	segmentTable  table*.go     which segments are whose and how full, in the region
//	directory     directory*.go the locked directory and its manifest
//	swapFiles     files*.go     each owner's file, with direct or buffered I/O
//	diskSpace     space*.go     what the files have allocated, within the limits
//	liveBitmap    bitmap*.go    which records are current, and the saved table of segments
//	Reader        read*.go      reads one record, or a batch
//	compressor    write_compress.go shrinks bodies before they are placed
//	appendLog     log*.go       packs records into segments
//	scanner       scanner*.go   finds the live records of a segment
//	reclaimer     reclaim*.go   compacts, expires and evicts, to make room
//	writer        writer.go     one of each of the last three, for one swap-out at a time
//	Census        census.go     corrects the table after a death
//	verifier      verify.go     notices files that have gone, and makes them again
//	sealer        seal.go       saves the index and syncs, at Close
//	recoverer     recover*.go   takes over what the last store left, at Open
//
// The bytes of the files are in internal/engine/format.
package swap
