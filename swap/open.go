package swap

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/swapcache/swapcache/internal/base/entropy"
	"github.com/swapcache/swapcache/internal/base/stall"
	"github.com/swapcache/swapcache/internal/engine/compat"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/virtmem"
)

// Open reserves its tables and buffers in storage, and takes a directory for all that share it.
// For a fresh Storage it removes the files that are no use to anyone, and touches none that are not a Store's.
func Open(storage *virtmem.Storage, opts Options, index RecordIndex) (*Store, error) {
	opts, err := opts.completed()
	if err != nil {
		return nil, fmt.Errorf("swap: %w", err)
	}
	if len(storage.Path()) > MaxLabel {
		return nil, fmt.Errorf("swap: the shared file's path is %d B; the limit is %d B", len(storage.Path()), MaxLabel)
	}
	env, err := newEnvironment(storage, opts)
	if err != nil {
		return nil, err
	}
	s := &Store{env: env}
	s.connect(index)
	if err := s.dir.lock(!storage.Fresh()); err != nil {
		return nil, fmt.Errorf("swap: %w", err)
	}
	if storage.Fresh() {
		err = s.create(storage)
	} else {
		err = s.join(storage)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("swap: %w", err), s.dir.locked().Close())
	}
	s.dir.warnOfMount()
	return s, nil
}

func newEnvironment(storage *virtmem.Storage, opts Options) (*environment, error) {
	states, err := virtmem.Reserve[state](storage, 1)
	if err != nil {
		return nil, err
	}
	seams, state := storage.Seams(), &states[0]
	return &environment{
		opts: opts, state: state, system: seams.FS, vm: seams.Memory,
		watchdog: &stall.Watchdog{Limit: opts.Timeout, Overdue: &state.overdue, Peers: storage.Peers()},
		clock:    storage.Clock(), now: storage.Clock().Now, peers: storage.Peers(), faults: opts.Faults,
		version: compat.Version(storage.FormatVersion()), regionID: storage.ID(), smallTable: seams.SmallTable, sharedPath: storage.Path(), memory: storage.Info().Size, boot: seams.Memory.Boot(),
	}, nil
}

// connect gives each part the others that it uses.
func (s *Store) connect(index RecordIndex) {
	env, table, dir, files, bitmap := s.env, &s.table, &s.dir, &s.files, &s.bitmap
	s.dir = directory{env: env, table: table, beforeLeaving: bitmap.revokeForMove, manifestReplaced: bitmap.distrust}
	s.dir.timed = stall.Files{Files: lockedFiles{dir}, Watchdog: env.watchdog}
	s.files = swapFiles{env: env, table: table, dir: dir, index: index}
	s.space = diskSpace{env: env, table: table, dir: dir, files: files}
	s.bitmap = liveBitmap{env: env, table: table, dir: dir, index: index}
	s.unreadable, s.surveys = map[segmentID]time.Time{}, surveys{}
	s.addWriter(index)
	s.verifier = verifier{env: env, table: table, dir: dir, files: files, bitmap: bitmap}
}

// create sets up the store of a fresh Storage.
func (s *Store) create(storage *virtmem.Storage) error {
	env := s.env
	env.state.generation.Store(entropy.Uint64() >> 2) // which leaves it room to count
	if env.opts.Buffered {
		env.state.alignment.Store(buffered)
	}
	var err error
	s.plan, err = makePlan(env, &s.dir)
	if err != nil {
		return err
	}
	env.layout = s.plan.layout
	env.state.layout, env.state.budgetFullAt = s.plan.layout, s.plan.budgetFullAt
	if err := s.reserveTables(storage); err != nil {
		return err
	}
	if !env.opts.Persist { // so there will be no Restore to do this
		if err := s.dir.removeDurably(s.plan.garbage...); err != nil {
			return err
		}
		f, err := s.dir.createManifest(s.dir.locked(), format.Scratch)
		if err != nil {
			return err
		}
		_ = f.Close() // the write has had its own result
	}
	if env.sharedPath == "" {
		return nil
	}
	return s.dir.locked().Share()
}

// join finds the tables of a shared store that another process has made.
func (s *Store) join(storage *virtmem.Storage) error {
	s.env.layout = s.env.state.layout
	if err := s.reserveTables(storage); err != nil {
		return err
	}
	return s.dir.claim(s.dir.locked())
}

// reserveTables reserves the tables and buffers. Their order and sizes are part of the format of a shared file.
func (s *Store) reserveTables(storage *virtmem.Storage) error {
	env := s.env
	// Each buffer is under 1% of memory, within the sizes that keep a device busy.
	share := func(divisor, least, most int64) int {
		return int(region.RoundUp(min(max(env.memory/divisor, least), most), page))
	}
	var errs [6]error
	var segments []segment
	var accounts []account
	segments, errs[0] = virtmem.Reserve[segment](storage, env.layout.segments)
	accounts, errs[1] = virtmem.Reserve[account](storage, env.layout.owners)
	s.table.init(env, segments, accounts)
	first := s.writers.first()
	first.log.buf, errs[2] = virtmem.Reserve[byte](storage, share(128, 64<<10, 1<<20))
	first.scanner.buf, errs[3] = virtmem.Reserve[byte](storage, share(256, minScanBuffer, 1<<20))
	s.buffers, errs[4] = newBufferPool(storage, share(128, maxBuffer, 32<<20), env.opts.Timeout)
	if env.opts.Persist && !env.opts.Durable {
		wholeFile := s.table.geometry.FileSize(s.table.segmentBytes >> s.table.log2)
		s.bitmap.pageCache, errs[5] = virtmem.Reserve[byte](storage, share(128, 0, wholeFile))
	}
	s.files.headerBuffer = first.log.buf // no batch is being written when a header is
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	if compat.Of(env.version).TableUpkeep {
		rings, errRing := virtmem.Reserve[freedRing](storage, 1)
		requeued, errRequeued := virtmem.Reserve[atomic.Uint64](storage, env.layout.segments)
		if err := errors.Join(errRing, errRequeued); err != nil {
			return err
		}
		s.table.freed, s.table.requeued = &rings[0], requeued
	}
	err := s.reserveMoreWriters(storage)
	if err == nil && env.opts.Compress && compat.Of(env.version).Compression {
		err = s.reserveCompressors(storage)
	}
	if err != nil || !env.opts.Durable {
		return err
	}
	return s.reserveDurable(storage)
}
