package memalloc

import (
	"maps"
	"slices"

	"github.com/swapcache/swapcache/virtmem"
)

// Stats counts a Heap's memory in bytes, and its swapping since it was made.
type Stats struct {
	Tables   int64 // reserved, by the Heap or others
	Resident int64 // superblocks of Resident blocks
	Movable  int64 // superblocks of other blocks
	Free     int64

	BlocksWritten int64 // dirty blocks swapped out
	BytesWritten  int64 // their contents
	CleanBlocks   int64 // swapped out without a write
}

// Stats returns the present figures.
func (h *Heap) Stats() Stats {
	size, all := int64(h.storage.SuperblockSize()), int64(h.storage.Len())
	free := int64(h.storage.Free())
	resident := min(int64(h.hdr.resident.Load()), all-free)
	return Stats{
		Tables: h.storage.Info().Size - all*size, Free: free * size,
		Resident: resident * size, Movable: (all - free - resident) * size,
		BlocksWritten: h.hdr.written.Load(), BytesWritten: h.hdr.writtenBytes.Load(), CleanBlocks: h.hdr.clean.Load(),
	}
}

// SizeClass is the memory that is cut into blocks of one size.
type SizeClass struct {
	BlockSize int
	Bytes     int64 // of its superblocks
	Blocks    int64
	Used      int64 // blocks
}

// SizeClasses returns the classes that have memory, smallest first. It takes no lock, so under load it is approximate.
func (h *Heap) SizeClasses() []SizeClass {
	bySize := map[int]SizeClass{}
	for sb := range virtmem.Superblock(h.storage.Len()) {
		stack := h.blocks.Stack(sb)
		if blocks := stack.Blocks(); blocks > 0 {
			size := stack.BlockSize()
			c := bySize[size]
			bySize[size] = SizeClass{
				BlockSize: size, Bytes: c.Bytes + int64(h.blocks.Run(sb).Len)*int64(h.storage.SuperblockSize()),
				Blocks: c.Blocks + int64(blocks), Used: c.Used + int64(min(stack.Used(), blocks)),
			}
		}
	}
	return slices.SortedFunc(maps.Values(bySize), func(a, b SizeClass) int { return a.BlockSize - b.BlockSize })
}
