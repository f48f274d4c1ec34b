package main

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/swapcache/swapcache"
)

// openTiered opens a store that has memory bytes of RAM and never syncs. All but defaultOptions use the page cache as well.
// The peers keep values apart from keys and compress nothing, which suits large random values.
func openTiered(name, dir string, memory int64) (store, error) {
	switch name {
	case defaultOptions:
		return openDirect(dir, memory, 4*gib)
	case buffered:
		return openOurs(swapcache.Options{Memory: memory, Dir: dir, Disk: 4 * gib, BufferedIO: true})
	case "badger":
		db, err := badger.Open(badger.DefaultOptions(dir).WithLogger(nil).WithSyncWrites(false).
			WithMemTableSize(memory / 4).WithNumMemtables(2).WithBlockCacheSize(memory / 2).
			WithValueThreshold(kib).WithCompression(options.None).WithDetectConflicts(false).WithMetricsEnabled(false))
		return badgerStore{db}, err
	case "pebble":
		opts := &pebble.Options{
			CacheSize: memory / 2, MemTableSize: uint64(memory / 4), MemTableStopWritesThreshold: 2,
			DisableWAL: true, FormatMajorVersion: pebble.FormatNewest, Logger: quiet{pebble.DefaultLogger},
		}
		opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
		opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
		opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
			return pebble.ValueSeparationPolicy{Enabled: true, MinimumSize: kib, MaxBlobReferenceDepth: 100, TargetGarbageRatio: 1}
		}
		db, err := pebble.Open(dir, opts)
		return pebbleStore{db}, err
	}
	return nil, fmt.Errorf("no store is called %q", name)
}

// openDirect opens swapcache on the default options, and fails if it did not get direct I/O.
func openDirect(dir string, memory, disk int64) (ours, error) {
	s, err := openOurs(swapcache.Options{Memory: memory, Dir: dir, Disk: disk})
	if err == nil && !s.Stats().Disk.DirectIO {
		return s, errNoDirectIO
	}
	return s, err
}

type badgerStore struct{ *badger.DB }

func (s badgerStore) settle() {}

func (s badgerStore) set(key, value []byte) {
	must(s.Update(func(txn *badger.Txn) error { return txn.Set(key, value) }))
}

func (s badgerStore) get(dst, key []byte) ([]byte, bool) {
	err := s.View(func(txn *badger.Txn) error {
		item, err := txn.Get(key)
		if err != nil {
			return err
		}
		return item.Value(func(value []byte) error {
			dst = append(dst, value...)
			return nil
		})
	})
	if !errors.Is(err, badger.ErrKeyNotFound) {
		must(err)
	}
	return dst, err == nil
}

type pebbleStore struct{ *pebble.DB }

type quiet struct{ pebble.Logger }

func (quiet) Infof(string, ...any) {}

func (s pebbleStore) settle()               {}
func (s pebbleStore) set(key, value []byte) { must(s.Set(key, value, pebble.NoSync)) }

func (s pebbleStore) get(dst, key []byte) ([]byte, bool) {
	value, closer, err := s.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return dst, false
	}
	must(err)
	dst = append(dst, value...)
	must(closer.Close())
	return dst, true
}
