// Package swapcache is a cache that lives outside the Go heap, inside a RAM limit
// that holds, and swaps what does not fit to SSD.
//
// It promises that
//
//   - a Set that returned nil is seen by the next Get, from any goroutine or process;
//   - Get gives the latest value or [ErrNotFound], and never an older, deleted,
//     expired or torn one, or another key's, even after a fault or a crash;
//   - nothing is dropped while there is room: writers wait for the disk, and space
//     that was overwritten, deleted or expired is reused before a live entry goes;
//   - Memory and Disk are hard limits, and the Go heap does not grow with the entries;
//   - no call crashes the process, not even one that races with Close.
//
// With a Dir, the entries come back after Close, and those on disk after a kill too.
// With [Options].Shared, several processes use one cache, and any of them may be killed.
//
// Keys are 1 B to 64 KiB − 1. Values are 0 B to a quarter of Memory, and at most 512 MiB.
// [Cache.SetFrom] and [Cache.Reader] stream larger ones, of up to a quarter of Disk.
package swapcache
