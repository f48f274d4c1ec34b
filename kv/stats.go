package kv

import (
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/virtmem"
)

// Stats is a store's figures. Counts run from when it was made, over all its processes and kinds.
// They are read one after another, so under load they may disagree by the calls in flight.
type Stats struct {
	Entries int64 // in RAM or on disk, with the metrics, and the expired ones that have not been met yet

	RAMHits  int64
	DiskHits int64
	Misses   int64
	Sets     int64
	Deletes  int64 // that found their key, and entries that Clear or DropKind removed

	Repairs int64 // after a process died in the middle of a call, or holding a reference

	Start     StartStats
	Evictions Evictions
	Memory    MemoryStats
	Disk      DiskStats
	Swap      SwapStats
}

// Evictions counts the entries that were dropped, by reason. Swapping is not eviction.
type Evictions struct {
	Expired     int64
	MemoryFull  int64 // RAM was full, and the entry could not be swapped
	DiskFull    int64 // or its kind was at its quota
	IndexFull   int64 // the index had all the RAM that it may
	Fault       int64 // the disk failed to write the entry, or to read it back whole
	WriteBudget int64 // it was not worth writing, with Options.WriteBudget spent
}

// Live returns those that had not expired.
func (e Evictions) Live() int64 {
	return e.MemoryFull + e.DiskFull + e.IndexFull + e.Fault + e.WriteBudget
}

// MemoryStats says where the RAM goes, in bytes. Values, Index, Buffers, Tables and Free add up to Size.
type MemoryStats struct {
	Size    int64 // Options.Memory or the last Resize, rounded down to whole pages
	Values  int64 // superblocks of entries
	Index   int64 // superblocks of the index, the root table and the metrics
	Buffers int64 // for disk I/O
	Tables  int64 // the rest of the bookkeeping
	Free    int64

	Locked int64         // how much of Size cannot go to the system's swap
	Pages  virtmem.Pages // the kind of page that the system gave
}

// DiskStats says how the disk is used, in bytes. It is zero for RAM only.
type DiskStats struct {
	Size     int64 // Options.Disk
	Limit    int64 // Size, or less while the file system has no room for all of it
	Used     int64 // set aside in the files so far
	Live     int64 // records that are still wanted
	DirectIO bool  // false if BufferedIO was asked for, or direct I/O was refused
	Stalled  bool  // a call on the disk has outlasted Options.DiskTimeout, and has not returned yet
}

// SwapStats counts the traffic between RAM and disk.
type SwapStats struct {
	EntriesOut   int64 // written to disk to free RAM
	BytesOut     int64 // the size of those
	CleanOut     int64 // left RAM without a write, because the disk had them already
	EntriesIn    int64 // brought back into RAM
	BytesWritten int64 // to the files, with padding and compaction
	BytesRead    int64 // from the files, with alignment and compaction
	BytesMoved   int64 // by compaction
	// WriteAmplification is BytesWritten for each byte of the entries that were swapped out, flushed or saved; 0 before any.
	WriteAmplification float64
	// CompressionRatio is the size of the values that were written, for each byte that they took. It is 0 before any, or without Options.Compress.
	CompressionRatio float64
	ReadErrors       int64 // records that could not be read, or were damaged
	WriteErrors      int64 // writes that failed
}

// Stats returns the present figures, or after Close the last ones.
func (s *Store) Stats() Stats {
	if pass, ok := s.gate.Enter(); ok {
		defer s.gate.Leave(pass)
		return s.stats()
	}
	return *s.last.Load()
}

// SizeClass is the memory that is cut into blocks of one size.
type SizeClass = memalloc.SizeClass

// SizeClasses returns the classes that have memory, smallest first.
func (s *Store) SizeClasses() ([]SizeClass, error) {
	pass, ok := s.gate.Enter()
	if !ok {
		return nil, s.errClosed()
	}
	defer s.gate.Leave(pass)
	return s.heap.SizeClasses(), nil
}

func (s *Store) stats() Stats {
	heap, info := s.heap.Stats(), s.storage.Info()
	stats := Stats{
		Entries: max(s.pool.Len(), 0), Repairs: s.peers.Repairs(), Start: s.hdr.start,
		RAMHits: s.total(statRAMHits) + s.gate.Hits(), DiskHits: s.total(statDiskHits), Misses: s.total(statMisses),
		Sets: s.total(statSets), Deletes: s.total(statDeletes),
		Evictions: Evictions{
			Expired: s.total(statExpired), MemoryFull: s.total(statMemoryFull), DiskFull: s.total(statDiskFull),
			IndexFull: s.total(statIndexFull), Fault: s.total(statLostToFault), WriteBudget: s.total(statOverBudget),
		},
		Memory: MemoryStats{
			Size: info.Size, Values: heap.Movable, Index: heap.Resident, Tables: heap.Tables, Free: heap.Free,
			Locked: info.Locked, Pages: info.Pages,
		},
	}
	if s.disk == nil {
		return stats
	}
	disk := s.disk.Stats()
	stats.Memory.Buffers, stats.Memory.Tables = disk.Buffers, heap.Tables-disk.Buffers
	stats.Disk = DiskStats{Size: s.opts.Disk, Limit: disk.Limit, Used: disk.Used, Live: disk.Live, DirectIO: disk.Direct, Stalled: disk.Stalled}
	stats.Swap = SwapStats{
		EntriesOut: heap.BlocksWritten, BytesOut: heap.BytesWritten, CleanOut: heap.CleanBlocks, EntriesIn: s.total(statPromotions),
		BytesWritten: disk.BytesWritten, BytesRead: disk.BytesRead, BytesMoved: disk.BytesMoved,
		ReadErrors: disk.ReadErrors, WriteErrors: disk.WriteErrors, CompressionRatio: disk.CompressionRatio,
	}
	if entries := heap.BytesWritten + s.total(statBytesSaved); entries > 0 {
		stats.Swap.WriteAmplification = float64(disk.BytesWritten) / float64(entries)
	}
	return stats
}
