package swap

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/internal/stall"
	"github.com/swapcache/swapcache/internal/vfs"
)

// A record's mark is a bit that is set for as long as it is its key's current value. Marks are in a mapped
// file, so they outlive the process at no system call's cost. After the header, that file is groups of segments:
//
//	| rows | tier 0 | tier 1 | ... | rows again |
//
// A tier has a bit for each cell of a segment, and is for records of a cell or more, so no two of them start in one.
// Each tier's cells are four times the last's. That way the part of the file in use is under a byte for each record.
const (
	groupLen = 16
	tiers    = 5
	minCell  = 64
	wordLen  = 8
)

// geometry says where things are in the marks file.
type geometry struct{ shift int }

func tierOf(size int64) int { return min((bits.Len64(uint64(size/minCell))-1)/2, tiers-1) }

// cellOf returns the cell that a record starts in.
func cellOf(tier int, offset int64) int64 { return offset / minCell >> (2 * tier) }

// tierSize returns the bytes of one segment's words.
func (g geometry) tierSize(tier int) int64 { return max(cellOf(tier, 1<<g.shift)/32, 1) * wordLen }

func (g geometry) groupSize() int64 {
	size := int64(2 * rowSize)
	for tier := range tiers {
		size += g.tierSize(tier)
	}
	return region.RoundUp(size*groupLen, page)
}

// sizeFor returns the size of a file with room for n segments.
func (g geometry) sizeFor(n int64) int64 { return headerSize + (n+groupLen-1)/groupLen*g.groupSize() }

func (g geometry) groupAt(id segmentID) int64 { return headerSize + int64(id/groupLen)*g.groupSize() }

func (g geometry) tierAt(id segmentID, tier int) int64 {
	at := g.groupAt(id) + groupLen*rowSize
	for lower := range tier {
		at += groupLen * g.tierSize(lower)
	}
	return at + int64(id%groupLen)*g.tierSize(tier)
}

// markWord is 32 marks, and a check on them. One that fails its check has none, so damage revives nothing.
//
//	bits 0-31   the marks
//	bits 32-63  the check, which also covers the word's place and its segment's generation
type markWord uint64

func makeMarkWord(marks uint32, at int64, gen generation) markWord {
	if marks == 0 {
		return 0
	}
	// Each step is one-to-one, so no change to the marks alone can pass.
	check := marks ^ uint32(mix(mix(uint64(gen))^uint64(at))>>32)
	check = (check ^ check>>16) * 0x85ebca6b
	check = (check ^ check>>13) * 0xc2b2ae35
	return markWord(check^check>>16)<<32 | markWord(marks)
}

func (w markWord) marks(at int64, gen generation) uint32 {
	if makeMarkWord(uint32(w), at, gen) != w {
		return 0
	}
	return uint32(w)
}

func readMarkWord(b []byte) markWord { return markWord(binary.LittleEndian.Uint64(b)) }

// marks is the marks file, while a Store keeps it up to date.
type marks struct {
	on atomic.Bool // cleared under mu

	// The writer's own.
	file vfs.File
	size int64

	mu      sync.Mutex // guards the rest
	untimed vfs.File
	mapping vfs.Mapping
	mem     region.Mem
	tierAt  [tiers]int64 // of segment 0
	stride  int64        // from group to group
	// The pages that are in the RSS. When they come to the budget, all are shed.
	touched        []uint64
	nTouched, most int
}

var (
	errMarksFault = errors.New("its mapping has faulted")
	pageShift     = bits.TrailingZeros(uint(os.Getpagesize()))
)

// start maps the whole file, and switches the marks on.
func (m *marks) start(g geometry) error {
	m.mu.Lock()
	m.untimed = stall.Untimed(m.file)
	m.on.Store(true)
	m.mu.Unlock()
	err := m.remap(g)
	if err != nil {
		m.on.Store(false)
	}
	return err
}

// remap follows the file's growth.
func (m *marks) remap(g geometry) error {
	mapping, err := m.file.Map(m.size)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.on.Load() { // they have been disowned meanwhile
		return mapping.Close()
	}
	m.unmap()
	m.mapping, m.mem, m.stride = mapping, mapping.Bytes(), g.groupSize()
	m.touched, m.nTouched = make([]uint64, m.size>>pageShift/64+1), 0
	for tier := range tiers {
		m.tierAt[tier] = g.tierAt(0, tier)
	}
	return nil
}

func (m *marks) unmap() {
	if m.mapping != nil {
		_ = m.mapping.Close() // it fails only for a range that is not mapped
		m.mapping, m.mem = nil, nil
	}
}

func (m *marks) close() {
	m.mu.Lock()
	m.on.Store(false)
	m.unmap()
	m.untimed = nil
	m.mu.Unlock()
	if m.file != nil {
		_ = m.file.Close() // every write has had its own result
		m.file = nil
	}
}

// change sets and clears marks in the word at an offset. mu must be held.
func (m *marks) change(at int64, gen generation, set, unset uint32) (err error) {
	if !m.mem.Holds(region.Offset(at), wordLen) {
		return nil // the write that would have made the file longer has failed
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			if _, fault := r.(interface{ Addr() uintptr }); !fault {
				panic(r)
			}
			err = errMarksFault // the file has been cut short, or the disk has failed
		}
	}()
	word := region.At[markWord](m.mem, region.Offset(at))
	if i := at >> pageShift; m.touched[i/64]>>(i%64)&1 == 0 {
		if m.nTouched++; m.nTouched > m.most {
			m.mapping.Shed()
			clear(m.touched)
			m.nTouched = 1
		}
		m.touched[i/64] |= 1 << (i % 64)
		atomic.AddUint64((*uint64)(word), 0) // a read would bring the pages around it in too
	}
	*word = makeMarkWord(word.marks(at, gen)&^unset|set, at, gen)
	return nil
}

// Mark says that a record is its key's current value, and so is to come back after a restart.
// Call it under the lock that the Keeper takes for that record.
func (s *Store) Mark(loc Loc) { s.setMark(loc, 1) }

// Unmark undoes Mark. Free does so too, but an overwrite should before it lets readers see the new value.
func (s *Store) Unmark(loc Loc) { s.setMark(loc, 0) }

func (s *Store) setMark(loc Loc, bit uint32) {
	m := &s.marks
	if !m.on.Load() {
		if s.hdr.marksCurrent.Load() {
			s.hdr.marksCurrent.Store(false)
		}
		return
	}
	id, offset := s.split(loc.position())
	tier := tierOf(loc.Footprint())
	cell := cellOf(tier, offset)
	m.mu.Lock()
	defer m.mu.Unlock()
	at := m.tierAt[tier] + int64(id/groupLen)*m.stride + int64(id%groupLen)*s.geometry.tierSize(tier) + cell/32*wordLen
	if err := m.change(at, s.segments[id].generation(), bit<<(cell%32), 1<<(cell%32)); err != nil {
		s.disown(err)
	}
}
