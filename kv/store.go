package kv

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/gate"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/engine/keyhash"
	"github.com/swapcache/swapcache/internal/faultlog"
	"github.com/swapcache/swapcache/internal/peers"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// header is a Store's own state in the region, beside the root table.
type header struct {
	stats    [region.Shards]statShard
	secret   uint64     // of the hash function
	rootLock lock.Mutex // guards the root table. The order is this, the index's resize lock, the heap's eviction lock, a stripe
	kept     reservationTotals
	start    StartStats
	savedAt  int64 // the sum of sets, promotions and bytes written when all was last saved; if it is the same, nothing needs saving
}

// Store is a region, a swap directory and the kinds in them. It is safe for concurrent use.
type Store struct {
	gate     gate.Gate
	mem      region.Mem
	hdr      *header
	now      clock.Clock
	maxValue atomic.Int64
	onGoHeap bool
	hasher   keyhash.Hasher
	features compat.Features

	opts    Options
	since   time.Time
	storage *virtmem.Storage
	peers   *peers.Group // nil unless shared
	disk    *swap.Store  // nil for RAM only
	heap    *memalloc.Heap
	blocks  *blockstack.Table
	pool    *index.Pool
	ghosts  ghosts
	watches watches
	loads   loadGroup
	objects objectState
	leaks   *leaks // nil unless it is shared, and its repairs leave any

	rootLock *lock.LongMutex
	rows     []kindRow
	kinds    []atomic.Pointer[Kind] // this process's view of each row, perhaps out of date

	logger *slog.Logger
	faults *faultlog.Log

	maintainer maintainer

	lost atomic.Pointer[error] // why the gate was shut, if it was for the loss of the shared file

	resizing sync.Mutex
	syncing  sync.Mutex // held across a sync of a durable store, inside its call
	closing  atomic.Bool
	shutdown shutdown
	closed   chan struct{}         // when the work of closing has ended
	last     atomic.Pointer[Stats] // what Stats returns once the gate is shut
}

// callWithRetry runs fn as one call on the store, inside the gate that Close waits for.
//
// In a shared store, fn can be abandoned at any wait for a lock, and is then run again after the repair. So once fn has
// taken effect it must note that before it next waits, and do nothing when it is run again.
func (s *Store) callWithRetry(fn func() error) error {
	pass, ok := s.gate.Enter()
	if !ok {
		return s.errClosed()
	}
	defer s.gate.Leave(pass)
	return s.peers.RunWithRetry(fn)
}
