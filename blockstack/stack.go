package blockstack

import (
	"fmt"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

const stateSize = 4

// Label says which manager a stack belongs to. It lets Pop notice a superblock that has gone to another.
type Label uint32

// Stack is the free stack and the shape of one superblock, or of one run of them.
// The shape is atomic because a late Pop may read it while Format writes it.
type Stack struct {
	top       atomic.Uint64
	states    atomic.Uint64 // the offset of the blocks' states
	blockSize atomic.Uint64
	label     atomic.Uint32
	blocks    atomic.Uint32 // zero while not in use
	runLen    atomic.Uint32
	behind    atomic.Uint32 // in a run of several blocks, how far it is from the run's first superblock
	_         [region.LineSize - 40]byte
}

// Table holds the Stack of every superblock in a Storage. It is safe for concurrent use.
type Table struct {
	storage *virtmem.Storage
	mem     region.Mem
	stacks  []Stack
}

// NewTable reserves a Table in storage.
func NewTable(storage *virtmem.Storage) (*Table, error) {
	stacks, err := virtmem.Reserve[Stack](storage, storage.Cap())
	if err != nil {
		return nil, err
	}
	return &Table{storage: storage, mem: storage.Bytes(), stacks: stacks}, nil
}

// Fit returns how many blocks of blockSize fit in space bytes.
func Fit(space, blockSize int) int { return min(space/(blockSize+stateSize), maxBlocks) }

// LargestBlock returns the largest block size of which n blocks fit in space bytes.
func LargestBlock(space, n int) int { return (space/n - stateSize) &^ tagBits }

// Stack returns the stack of sb.
func (t *Table) Stack(sb virtmem.Superblock) *Stack { return &t.stacks[sb] }

// Format cuts a run that the caller has taken into free blocks, and leaves it
// sealed. The block size is a multiple of 8.
func (t *Table) Format(run virtmem.Run, blockSize int, label Label) {
	s := t.Stack(run.First)
	blocks := Fit(int(run.Len)*t.storage.SuperblockSize(), blockSize)
	states := t.storage.Start(run.End()) - virtmem.Offset(blocks*stateSize)
	clear(t.mem.Bytes(states, blocks*stateSize))
	s.states.Store(uint64(states))
	s.blockSize.Store(uint64(blockSize))
	s.label.Store(uint32(label))
	s.runLen.Store(run.Len)
	s.behind.Store(0)
	for sb := run.First + 1; sb < run.End() && blocks > 1; sb++ {
		t.Stack(sb).behind.Store(uint32(sb - run.First))
	}
	s.blocks.Store(uint32(blocks))
	s.top.Store(uint64(s.load().with(0, uint32(blocks))))
}

// Retire ends the use of a sealed, empty superblock, and returns its run for the caller to release.
func (t *Table) Retire(sb virtmem.Superblock) virtmem.Run {
	run := t.Run(sb)
	t.Stack(sb).blocks.Store(0)
	return run
}

// Run returns the run that sb heads.
func (t *Table) Run(sb virtmem.Superblock) virtmem.Run {
	return virtmem.Run{First: sb, Len: t.Stack(sb).runLen.Load()}
}

// Result is how a Pop went.
type Result uint8

// The results.
const (
	None    Result = iota // there was no block
	Popped                // a block was taken at the first try
	Crowded               // a block was taken, after a collision with another caller
)

// Pop takes a free block of sb, pinned once, unless sb is full, sealed or not under label.
func (t *Table) Pop(sb virtmem.Superblock, label Label, stamp Stamp) (Ref, Result) {
	s := t.Stack(sb)
	for result := Popped; ; result = Crowded {
		old := s.load()
		if old.sealed() || old.free() == 0 || s.Label() != label {
			return 0, None
		}
		i, states := old.first(), s.states.Load()
		if s.load() != old {
			continue // the superblock may have been formatted again, so that i and states do not go together
		}
		word := t.word(states, i)
		// If another caller has popped block i meanwhile, next is nonsense. But then the top has changed, and the swap
		// fails.
		next := state(region.Peek(word)).next(i)
		if s.swap(old, old.with(next, old.free()-1)) {
			crash.BlockPopped.Pass()
			atomic.StoreUint32(word, uint32(popped(stamp)))
			return t.ref(sb, i), result
		}
	}
}

func (s *Stack) push(i uint32, word *uint32) (now top) {
	for {
		old := s.load()
		atomic.StoreUint32(word, uint32(linkTo(old.first())))
		now = old.with(i, old.free()+1)
		if s.swap(old, now) {
			return now
		}
	}
}

// Seal stops Pop.
func (s *Stack) Seal() { s.top.And(^uint64(open)) }

// SealIfEmpty seals s if it is open and all its blocks are free.
func (s *Stack) SealIfEmpty() bool {
	old := s.load()
	return !old.sealed() && int(old.free()) == s.Blocks() && s.swap(old, old&^open)
}

// Sealed reports whether s is sealed, as it is too while it is not in use.
func (s *Stack) Sealed() bool { return s.load().sealed() }

// Unseal lets Pop go on.
func (s *Stack) Unseal() { s.top.Or(uint64(open)) }

// Blocks returns the number of blocks, or zero if s is not in use.
func (s *Stack) Blocks() int { return int(s.blocks.Load()) }

// Free returns the number of free blocks.
func (s *Stack) Free() int { return int(s.load().free()) }

// Used returns the number of blocks that are not free.
func (s *Stack) Used() int { return max(s.Blocks()-s.Free(), 0) }

// BlockSize returns the size of each block.
func (s *Stack) BlockSize() int { return int(s.blockSize.Load()) }

// Label returns the label that s was formatted with.
func (s *Stack) Label() Label { return Label(s.label.Load()) }

func (s *Stack) load() top              { return top(s.top.Load()) }
func (s *Stack) swap(old, now top) bool { return s.top.CompareAndSwap(uint64(old), uint64(now)) }

func (t *Table) word(states uint64, i uint32) *uint32 {
	return region.At[uint32](t.mem, virtmem.Offset(states)+virtmem.Offset(i)*stateSize)
}

func (t *Table) ref(sb virtmem.Superblock, i uint32) Ref {
	return Ref(t.storage.Start(sb)) + Ref(i)*Ref(t.Stack(sb).blockSize.Load())
}

// Check verifies that sb's stack holds exactly its free blocks, and that each block has
// as many pins as the map gives for its offset, unless that is nil. Nothing may be using sb.
func (t *Table) Check(sb virtmem.Superblock, pins map[virtmem.Offset]int) error {
	s := t.Stack(sb)
	if s.load().sealed() {
		return fmt.Errorf("blockstack: superblock %d was left sealed", sb)
	}
	stacked := make([]bool, s.Blocks())
	for i, left := s.load().first(), s.Free(); left > 0; left-- {
		if int(i) >= len(stacked) || stacked[i] {
			return fmt.Errorf("blockstack: superblock %d: the stack loops or strays at block %d", sb, i)
		}
		stacked[i] = true
		i = state(*t.word(s.states.Load(), i)).next(i)
	}
	for i, free := range stacked {
		st, want := state(*t.word(s.states.Load(), uint32(i))), pins[t.ref(sb, uint32(i)).Offset()]
		isTaken := st&taken != 0
		badFree := free && (isTaken || st.tags() != 0 || want > 0)
		badTaken := !free && (!isTaken || st.unused() || pins != nil && int(st.pins()) != want)
		if badFree || badTaken {
			return fmt.Errorf("blockstack: superblock %d: block %d has state %#x; on the stack: %t", sb, i, st, free)
		}
	}
	return nil
}
