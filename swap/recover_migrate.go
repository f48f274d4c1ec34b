package swap

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/engine/format"
)

// migrate copies the records of sets whose layout no longer suits into the store, and removes those sets.
// The kept records go first, and then the oldest, so that it is those which are evicted if not all fit.
// A record is marked in one set or both throughout, so the next Restore can go on after a kill.
func (r recoverer) migrate(sets []*fileset.Set) (Recovery, error) {
	found := Recovery{Scanned: true}
	var sources []recoverer
	var spent []string
	for _, set := range sets {
		source := recoverer{store: r.openSource(set), restorer: r.restorer}
		defer source.store.files.closeAll()
		defer source.store.bitmap.close()
		sources, spent = append(sources, source), append(spent, set.Ours...)
		step, err := source.loadTable(set)
		if err := errors.Join(err, r.adoptOwners(set)); err != nil {
			return found, err
		}
		found.add(step)
		if index := set.Number.IndexName(); slices.Contains(set.Ours, index) { // its room is not counted
			if err := fileset.Remove(r.store.dir.timed, index); err != nil {
				return found, err
			}
		}
	}
	err := r.withScanBuffers(func(buffers [][]byte) error {
		for _, kept := range []bool{true, false} {
			for _, source := range sources {
				c := copier{to: r, from: recoveryScanner{recoverer: source, buf: buffers[0]}}
				step, err := c.copySegments(source.store.table.savedSegments(kept))
				if err != nil {
					return err
				}
				found.add(step)
			}
		}
		return nil
	})
	if err != nil {
		return found, err
	}
	return found, r.store.dir.removeDurably(spent...)
}

// openSource returns a Store that is good for reading a set in the same directory. Its tables are on the Go heap.
func (r recoverer) openSource(set *fileset.Set) *Store {
	env := *r.store.env
	env.state, env.opts.Durable = new(state), false
	env.layout.set, env.layout.segmentLog2 = set.Number, int(set.Manifest.SegmentLog2)
	if env.opts.Buffered {
		env.state.alignment.Store(buffered)
	}
	source := &Store{env: &env}
	segments := format.NewGeometry(env.layout.segmentLog2).MaxSegments(set.BitmapSize)
	source.table.init(&env, make([]segment, segments), make([]account, env.layout.owners))
	source.files = swapFiles{env: &env, table: &source.table, dir: &r.store.dir}
	source.bitmap = liveBitmap{env: &env, table: &source.table, dir: &r.store.dir}
	return source
}

// adoptOwners gives each of a set's owners a file in the store, unless it has one.
func (r recoverer) adoptOwners(set *fileset.Set) error {
	for _, number := range set.KeptFirst() {
		owner, saved := Owner(number), set.Owners[number]
		if r.store.table.accounts[owner].hasFile() {
			continue
		}
		if err := r.restorer.Adopt(owner, termsOf(saved), saved.Label); err != nil {
			return err
		}
		if err := r.store.Create(owner, termsOf(saved)); err != nil {
			return err
		}
	}
	return nil
}

// copier appends one set's records to the store's log, a batch at a time.
type copier struct {
	to   recoverer
	from recoveryScanner

	owner  Owner
	list   copyList
	size   int64 // of the records in the list
	copied []Saved

	losses scanLoss
	noRoom int64 // records that did not fit
}

func (c *copier) copySegments(ids []segmentID) (Recovery, error) {
	for _, id := range ids {
		c.owner = c.from.store.table.segments[id].owner
		c.list.reset(c.owner, probation)
		loss, err := c.from.scan(id, c.add)
		c.losses.add(loss)
		if err == nil {
			err = c.copyBatch()
		}
		if err == nil {
			err = c.dropSegment(id)
		}
		if err != nil {
			return Recovery{}, err
		}
		crash.SegmentMigrated.Pass()
	}
	found := c.losses.recovery()
	found.NoRoom = c.noRoom
	return found, nil
}

// add lists a record. One that is larger than a batch goes alone, since it may be too large for the disk.
func (c *copier) add(r scannedRecord) error {
	if c.list.full() || c.size+r.Loc.Footprint() > int64(c.to.store.BatchSizeOf(c.owner)) {
		if err := c.copyBatch(); err != nil {
			return err
		}
	}
	c.list.add(r)
	c.size += r.Loc.Footprint()
	return nil
}

// copyBatch copies the records that are listed, and empties the list. A cache's that are unreadable, or do not fit, are left behind.
func (c *copier) copyBatch() error {
	s, w, b, size := c.to.store, c.to.store.writers.first(), &c.list.batch, c.size
	if size == 0 {
		return nil
	}
	defer c.list.reset(c.owner, probation)
	c.size = 0
	for _, r := range b.records {
		s.table.accounts[c.owner].noteRecord(r.footprint)
	}
	switch err := w.reclaimer.makeRoom(c.owner, w.log.roomFor(c.owner, len(b.records), size), Swapping); {
	case errors.Is(err, ErrNoRoom) && s.Kept(c.owner):
		return fmt.Errorf("%w for the kept records that were saved; open it with more", err)
	case errors.Is(err, ErrNoRoom):
		c.noRoom += int64(len(b.records))
		return nil
	case err != nil:
		return err
	}
	w.log.place(b, Swapping)
	errRead := w.log.writeCopies(&c.list, &c.from.window)
	var err error
	if b.err != nil {
		err = w.log.settle(b)
	}
	err = c.restoreCopies(err)
	w.log.release(b)
	if err != nil {
		return err
	}
	if s.Kept(c.owner) || errors.Is(errRead, ErrUnavailable) {
		return errRead
	}
	return nil
}

// restoreCopies marks the copies and gives them to the Restorer, unless their write has failed. It frees those that are not held.
func (c *copier) restoreCopies(err error) error {
	s := c.to.store
	c.copied = c.copied[:0]
	for i, r := range c.list.batch.records {
		if err != nil || c.list.sources[i].torn {
			s.FreeUnmarked(r.loc)
			c.losses.records++
			continue
		}
		s.Mark(r.loc) // first, since the Restorer may free one to make room for the next
		c.copied = append(c.copied, Saved{Key: r.hash, Loc: r.loc})
	}
	if err == nil {
		err = c.to.restorer.Restore(c.owner, c.copied, false)
	}
	for _, r := range c.copied {
		if !r.Held {
			s.Free(r.Loc)
		}
	}
	return cmp.Or(err, s.bitmap.commit())
}

// dropSegment gives up a segment that has been copied, so that the two sets together take little more room than one.
func (c *copier) dropSegment(id segmentID) error {
	source := c.from.store
	if to := c.to.store; to.env.opts.Durable {
		if err := to.PrepareSync(true)(); err != nil {
			return err
		}
	}
	if err := source.bitmap.eraseRow(id); err != nil {
		return fmt.Errorf("write %s: %w", source.bitmap.path(), err)
	}
	err := source.files.of(c.owner).punchHole(source.table.start(id), source.table.segmentSize())
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}
