// Package livemap keeps the live bitmap: a bit in a file for each record on disk, set for as long as the record is
// its key's current value. After a kill, only the records whose bits are set come back.
//
// A [Durable] keeps it through a power cut too, and for several processes. The rest of this is about a [Writer].
//
// The bits are written to the page cache, which outlives the process, and are not synced. They are written with
// system calls and not through a mapping, since a page fault on a frozen or hung file system can be neither
// preempted nor timed out, and so stops every goroutine at the next garbage collection.
//
// Callers queue their changes, and one goroutine writes them in batches. This is group commit: a caller that needs
// its change to be in the page cache waits for the batch, with no lock held.
//
// If a batch fails, or takes too long, the bitmap is revoked: its file is emptied or removed, so that a restart
// trusts none of it. Callers then go on without it, and its user makes a new one when the disk allows.
package livemap
