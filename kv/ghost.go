package kv

import (
	"errors"
	"math/bits"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// ghosts is the ghost queue of S3-FIFO (Yang et al., "FIFO Queues Are All You Need for Cache Eviction", SOSP 2023), for
// both tiers, as a lossy hash table. It remembers the keys that lately passed through a tier without staying there.
//
// Each tier measures time in the bytes of the entries noted, and remembers a key for its own size in bytes.
//
// Small entries can be many more than the cells. If each newcomer pushed a key out, a loop over them would lose every
// key just before it came round again. So a key has a pair of cells: the first keeps its key until that is too old or
// has been recalled, and the second takes whatever comes meanwhile.
type ghosts struct {
	pairs  []atomic.Uint32 // of cells
	clocks *ghostClocks
}

// tier is what a ghost was turned away from.
type tier uint8

const (
	ramTier  tier = iota // the key was evicted from RAM on probation, or was read from disk once
	diskTier             // it was evicted from the disk on probation
)

// ghostClocks is the tiers' measures of time.
type ghostClocks struct {
	counts [2]struct {
		bytes atomic.Uint64 // noted so far
		span  atomic.Uint64 // a sixteenth of the tier's size
	}
	_   [2*region.LineSize - 32]byte
	now [2]atomic.Uint32 // 1 + bytes in spans; 0 before any. Kept apart, so that reading it is cheap
}

// ghost is a cell. It is 0 while it is empty.
//
//	bits 0-6   when it was noted, in ticks of two spans
//	bit  7     the tier
//	bits 8-15  part of the hash; never 0
type ghost uint16

const (
	ghostTicks  = 1 << 7
	ghostWindow = 8 // ticks for which a key is remembered: 1/16 of a lap, so that an old cell seldom looks new
	ghostSpans  = 2 * ghostWindow
)

func (g ghost) tier() tier               { return tier(g / ghostTicks % 2) }
func (g ghost) sameKey(other ghost) bool { return g/ghostTicks == other/ghostTicks }

// newGhosts reserves a pair of cells for each spacing bytes of memory.
func newGhosts(storage *virtmem.Storage, disk, spacing int64) (ghosts, error) {
	size := storage.Info().Size
	clocks, errClocks := virtmem.Reserve[ghostClocks](storage, 1)
	pairs, errPairs := virtmem.Reserve[atomic.Uint32](storage, int(size/spacing))
	if err := errors.Join(errClocks, errPairs); err != nil {
		return ghosts{}, err
	}
	g := ghosts{pairs: pairs, clocks: &clocks[0]}
	g.resize(ramTier, size)
	g.resize(diskTier, max(disk, size))
	return g, nil
}

func (g *ghosts) resize(t tier, size int64) { g.clocks.counts[t].span.Store(uint64(size / ghostSpans)) }

func (g *ghosts) tick(t tier) ghost { return ghost(g.clocks.now[t].Load() / 2 % ghostTicks) }

// remembers reports whether a cell holds a key that is not too old.
func (g *ghosts) remembers(cell ghost) bool {
	return cell != 0 && (g.tick(cell.tier())-cell)%ghostTicks <= ghostWindow
}

// pair returns a key's cells, and what one would hold if the key were noted now.
func (g *ghosts) pair(t tier, hash index.Hash, owner swap.Owner) (*atomic.Uint32, ghost) {
	h := uint64(hash) + uint64(owner)*0x9e3779b97f4a7c15
	i, _ := bits.Mul64(h, uint64(len(g.pairs)))
	return &g.pairs[i], max(ghost(h)<<8, 1<<8) | ghost(t)*ghostTicks | g.tick(t)
}

func (g *ghosts) prefetch(hash index.Hash, owner swap.Owner) {
	pair, _ := g.pair(ramTier, hash, owner)
	region.Prefetch(pair)
}

// note remembers a key, and moves the tier's clock on by its entry's size. A race only forgets a key.
func (g *ghosts) note(t tier, hash index.Hash, owner swap.Owner, size int) {
	g.advance(t, hash, uint64(size))
	pair, noted := g.pair(t, hash, owner)
	cells := pair.Load()
	first, second := ghost(cells), ghost(cells>>16)
	if g.remembers(first) && !first.sameKey(noted) {
		second = noted
	} else {
		first = noted
	}
	region.Publish(pair, uint32(first)|uint32(second)<<16)
}

// advance moves a tier's clock on. Evictors would contend for the count if each small entry were added to it,
// so one key in ghostSample stands for the others.
func (g *ghosts) advance(t tier, hash index.Hash, size uint64) {
	const ghostSample = 16
	count := &g.clocks.counts[t]
	span := count.span.Load()
	if size*ghostSample < span/64 && g.any(t) {
		if hash>>16%ghostSample != 0 {
			return
		}
		size *= ghostSample
	}
	if now := uint32(count.bytes.Add(size)/span) + 1; now != g.clocks.now[t].Load() {
		g.clocks.now[t].Store(now)
	}
}

// any reports whether a tier has ever noted a key. It spares a store that has never been full the cache miss of looking.
func (g *ghosts) any(t tier) bool { return g.clocks.now[t].Load() != 0 }

// has reports whether a key was noted lately. It can be wrong either way, which affects only the hit ratio.
func (g *ghosts) has(t tier, hash index.Hash, owner swap.Owner) bool {
	_, _, found := g.find(t, hash, owner)
	return found
}

// recall is has, and forgets the key: one ghost earns one place. Otherwise, once every key of a loop had a ghost,
// none would go on probation, the clock would stop, and the main queue would be plain FIFO for good.
func (g *ghosts) recall(t tier, hash index.Hash, owner swap.Owner) bool {
	pair, without, found := g.find(t, hash, owner)
	if found {
		region.Publish(pair, without)
	}
	return found
}

// find returns the pair that remembers a key, and what that would hold without it.
func (g *ghosts) find(t tier, hash index.Hash, owner swap.Owner) (pair *atomic.Uint32, without uint32, found bool) {
	if !g.any(t) {
		return nil, 0, false
	}
	pair, sought := g.pair(t, hash, owner)
	cells := pair.Load()
	for _, shift := range [...]int{0, 16} {
		if cell := ghost(cells >> shift); cell.sameKey(sought) && g.remembers(cell) {
			return pair, cells &^ (0xffff << shift), true
		}
	}
	return nil, 0, false
}
