package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/swapcache/swapcache/kv"
)

func check(c *call, store target) error {
	result := struct {
		OK      bool
		Entries int64
		Error   string `json:",omitempty"`
	}{}
	err := store.Check()
	if err != nil {
		result.Entries = store.Stats().Entries // the kinds may be too damaged to list
	} else {
		stats, errStats := store.stats()
		result.Entries, err = stats.Entries, errStats
	}
	if err == nil && store.directory {
		err = errors.Join(store.losses, checkRecords(store))
	}
	result.OK = err == nil
	if err != nil {
		result.Error = err.Error()
	}
	if c.json {
		return errors.Join(err, c.printJSON(result))
	}
	if err == nil {
		_, err = fmt.Fprintf(c.out, "ok: %s entries\n", count(result.Entries))
	}
	return err
}

// checkRecords reads every entry, which verifies its checksums. A directory's
// tables have only just been built from its files, so damage is in the records if anywhere.
func checkRecords(store target) error {
	infos, err := store.Kinds()
	if err != nil {
		return err
	}
	var errs []error
	for _, info := range infos {
		if err := checkKind(store, info.Name); err != nil {
			errs = append(errs, fmt.Errorf("kind %q: %w", info.Name, err))
		}
	}
	return errors.Join(errs...)
}

func checkKind(store target, name string) error {
	kind, err := store.Kind(name)
	if err != nil {
		return err
	}
	// A kept kind returns an error for a damaged entry, but a cache drops it and goes on.
	before := store.Stats().Evictions.Fault
	for entry, err := range kind.All(nil) {
		if errors.Is(err, kv.ErrTooLarge) {
			err = copyValue(io.Discard, kind, entry.Key)
		}
		if err != nil && !errors.Is(err, kv.ErrNotFound) {
			return err
		}
	}
	if damaged := store.Stats().Evictions.Fault - before; damaged > 0 {
		return fmt.Errorf("%s entries are damaged, and will be misses", count(damaged))
	}
	return nil
}

// copyValue streams a value that is too large to be had in one piece.
func copyValue(to io.Writer, kind *kv.Kind, key []byte) error {
	r, err := kind.Reader(key)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.Copy(to, r)
	return err
}
