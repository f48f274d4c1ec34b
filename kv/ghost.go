package kv

import (
	"errors"
	"math/bits"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// ghosts remembers, roughly, the keys that lately passed through without staying
// in RAM: evicted on probation, or read from disk once. "Lately" is the last
// Memory bytes' worth. Keys that land on one cell push each other out.
type ghosts struct {
	cells []atomic.Uint32
	clock *ghostClock
}

type ghostClock struct {
	bytes atomic.Uint64 // noted so far
	tick  atomic.Uint64 // bytes
	_     [2*region.LineSize - 16]byte
	now   atomic.Uint32 // 1 + bytes in ticks; 0 before any. Kept apart, so that reading it is cheap
}

// ghost is a cell.
//
//	bits 0-11   when it was noted, in ticks
//	bits 12-31  part of the hash
type ghost uint32

const (
	ghostTicks  = 1 << 12
	ghostWindow = 32 // ticks
)

func newGhosts(storage *virtmem.Storage) (ghosts, error) {
	size := storage.Info().Size
	clock, errClock := virtmem.Reserve[ghostClock](storage, 1)
	cells, errCells := virtmem.Reserve[atomic.Uint32](storage, int(size/512))
	if err := errors.Join(errClock, errCells); err != nil {
		return ghosts{}, err
	}
	g := ghosts{cells: cells, clock: &clock[0]}
	g.resize(size)
	return g, nil
}

func (g *ghosts) resize(memory int64) { g.clock.tick.Store(uint64(memory / ghostWindow)) }

func (g *ghosts) place(hash index.Hash, owner swap.Owner) (cell uint64, mark ghost) {
	h := uint64(hash) + uint64(owner)*0x9e3779b97f4a7c15
	cell, _ = bits.Mul64(h, uint64(len(g.cells)))
	return cell, ghost(h|ghostTicks) &^ (ghostTicks - 1)
}

// cell returns a key's cell, and what it would hold if the key were noted now.
func (g *ghosts) cell(hash index.Hash, owner swap.Owner) (*atomic.Uint32, ghost) {
	i, mark := g.place(hash, owner)
	return &g.cells[i], mark | ghost(g.clock.now.Load()%ghostTicks)
}

func (g *ghosts) prefetch(hash index.Hash, owner swap.Owner) {
	i, _ := g.place(hash, owner)
	region.Prefetch(&g.cells[i])
}

func (g *ghosts) note(hash index.Hash, owner swap.Owner, size int) {
	if now := uint32(g.clock.bytes.Add(uint64(size))/g.clock.tick.Load()) + 1; now != g.clock.now.Load() {
		g.clock.now.Store(now)
	}
	cell, now := g.cell(hash, owner)
	cell.Store(uint32(now))
}

// any spares a store that has never been full the cache miss of looking.
func (g *ghosts) any() bool { return g.clock.now.Load() != 0 }

func (g *ghosts) recall(hash index.Hash, owner swap.Owner) bool {
	if !g.any() {
		return false
	}
	cell, now := g.cell(hash, owner)
	then := ghost(cell.Load())
	return then/ghostTicks == now/ghostTicks && (now-then)%ghostTicks <= ghostWindow
}
