package offline

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/base/overlay"
	"github.com/swapcache/swapcache/internal/base/vfs"
	"github.com/swapcache/swapcache/internal/base/vm"
	"github.com/swapcache/swapcache/internal/engine/fileset"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// spareChanges is the memory for changes beyond those to the live bitmap. Only a store
// that was killed as it moved to another layout has many: Open goes on with the copying.
const spareChanges = 256 << 20

// Store is what the next Open of a directory would find. It runs on an overlay, so nothing that is done to it lasts.
type Store struct {
	*kv.Store
	// Losses says why entries that were saved have not come back. It is nil if all have.
	Losses error

	dir  vfs.Dir
	view *overlay.Dir
}

// Open opens a cache that was closed or killed. It needs no permission to write. The caller must Close the result.
func Open(path string) (*Store, error) {
	dir, sets, err := lock(path, true)
	if err != nil {
		return nil, err
	}
	disk, memories := int64(swap.MinSize), []int64{leastMemory} // without a manifest, nothing will come back
	if i := slices.IndexFunc(sets, func(set *fileset.Set) bool { return set.Manifest != nil }); i >= 0 {
		disk = min(max(sets[i].Manifest.Size, swap.MinSize), swap.MaxSize)
		memories = memoriesFor(sets[i], disk, vm.System{}.Limits())
	}
	for _, memory := range memories {
		s := &Store{dir: dir}
		err = s.open(kv.Options{Memory: memory, Dir: path, Disk: disk}, sets)
		if err == nil {
			return s, nil
		}
		s.discard()
		if !errors.Is(err, kv.ErrFull) {
			break
		}
	}
	return nil, errors.Join(err, dir.Close())
}

// open returns an error that matches kv.ErrFull if the options have too little memory.
func (s *Store) open(opts kv.Options, sets []*fileset.Set) error {
	limit := int64(spareChanges)
	for _, set := range sets {
		limit += set.BitmapSize
	}
	s.view = overlay.New(s.dir, limit)
	// A store gets out of the way of other people's files that have its names, by copying all of its records. So hide them.
	for _, set := range sets {
		if err := fileset.Remove(s.view, set.Foreign...); err != nil {
			return err
		}
	}
	opts.Seams, opts.Logger = seam.Set{FS: s.view}, slog.New(lossHandler{&s.Losses})
	opts.BufferedIO, opts.Lock, opts.Pages = true, virtmem.LockOff, virtmem.NormalPages
	var err error
	s.Store, err = kv.Open(opts)
	switch {
	case s.view.Overflowed():
		return fmt.Errorf("%s cannot be opened without copying its records to another layout; open and close it once with the program that uses it", opts.Dir)
	case err != nil:
		return err
	case s.Stats().Evictions.IndexFull > 0:
		return fmt.Errorf("%w: the index of %s needs more than the %s that can be had here", kv.ErrFull, opts.Dir, bytesize.Format(opts.Memory))
	}
	return nil
}

// discard closes the store and its overlay. Nothing real has been written, so their errors are of no interest.
func (s *Store) discard() {
	if s.Store != nil {
		ended, cancel := context.WithCancel(context.Background())
		cancel() // which skips the saving
		_ = s.Shutdown(ended)
		_ = s.Store.Close()
	}
	_ = s.view.Close()
}

// Close gives up the memory, and unlocks the directory.
func (s *Store) Close() error {
	s.discard()
	return s.dir.Close()
}

// lossHandler picks the causes out of the warning that kv.Open logs when it has lost entries. It drops all else.
type lossHandler struct{ losses *error }

func (h lossHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}

func (h lossHandler) WithAttrs([]slog.Attr) slog.Handler { return h }
func (h lossHandler) WithGroup(string) slog.Handler      { return h }

func (h lossHandler) Handle(_ context.Context, record slog.Record) error {
	attrs := map[string]any{}
	for attr := range record.Attrs {
		attrs[attr.Key] = attr.Value.Any()
	}
	after, isOfOpen := attrs["after"].(kv.Ending)
	if !isOfOpen {
		return nil
	}
	why, _ := attrs["why"].(error)
	if dropped, _ := attrs["dropped"].(int64); dropped > 0 {
		why = errors.Join(fmt.Errorf("%d saved entries are damaged or missing", dropped), why)
	}
	if after == kv.Unproven {
		why = fmt.Errorf("no saved entry can be proved current: %w", why)
	}
	*h.losses = why
	return nil
}
