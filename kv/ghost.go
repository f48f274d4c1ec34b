package kv

import (
	"errors"
	"math/bits"
	"sync/atomic"

	"github.com/swapcache/swapcache/internal/index"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// ghosts remembers, roughly, the keys that lately passed through without staying
// in RAM: evicted on probation, or read from disk once. "Lately" is the last
// Memory bytes' worth. Keys that land on one cell push each other out.
type ghosts struct {
	cells []atomic.Uint32
	bytes *atomic.Uint64 // noted so far
	tick  uint64         // bytes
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
	bytes, errBytes := virtmem.Reserve[atomic.Uint64](storage, 1)
	cells, errCells := virtmem.Reserve[atomic.Uint32](storage, int(size/512))
	if err := errors.Join(errBytes, errCells); err != nil {
		return ghosts{}, err
	}
	return ghosts{cells: cells, bytes: &bytes[0], tick: uint64(size / ghostWindow)}, nil
}

// cell returns a key's cell, and what it would hold if the key were noted now.
func (g *ghosts) cell(hash index.Hash, owner swap.Owner) (*atomic.Uint32, ghost) {
	h := uint64(hash) + uint64(owner)*0x9e3779b97f4a7c15
	i, _ := bits.Mul64(h, uint64(len(g.cells)))
	return &g.cells[i], ghost(h|ghostTicks)&^(ghostTicks-1) | ghost(g.bytes.Load()/g.tick%ghostTicks)
}

func (g *ghosts) note(hash index.Hash, owner swap.Owner, size int) {
	g.bytes.Add(uint64(size))
	cell, now := g.cell(hash, owner)
	cell.Store(uint32(now))
}

func (g *ghosts) recall(hash index.Hash, owner swap.Owner) bool {
	if g.bytes.Load() == 0 {
		return false // spare a store that has never been full the cache miss
	}
	cell, now := g.cell(hash, owner)
	then := ghost(cell.Load())
	return then/ghostTicks == now/ghostTicks && (now-then)%ghostTicks <= ghostWindow
}
