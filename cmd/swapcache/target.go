package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/cli/offline"
	"github.com/swapcache/swapcache/kv"
)

// target is the store that a command's first argument names.
type target struct {
	*kv.Store
	directory bool  // it is a private cache's directory, which nothing here changes, and not a shared store
	losses    error // why some of a directory's entries have not come back
}

func isDirectory(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// onStore runs a command on a shared store, or on the directory of a private cache.
func onStore(fn func(*call, target) error) func(*call) error {
	return func(c *call) error {
		if !isDirectory(c.args[0]) {
			return onSharedStore(fn)(c)
		}
		saved, err := offline.Open(c.args[0])
		if err != nil {
			return err
		}
		return errors.Join(fn(c, target{Store: saved.Store, directory: true, losses: saved.Losses}), saved.Close())
	}
}

// onSharedStore runs a command that is about what a store is doing, and so has no use for a directory.
func onSharedStore(fn func(*call, target) error) func(*call) error {
	return func(c *call) error {
		path := c.args[0]
		if isDirectory(path) {
			return fmt.Errorf("%s is a directory, and this command needs a shared store's file; stat, kinds, get and check take a directory", path)
		}
		store, err := kv.Open(kv.Options{Shared: path, Lock: swapcache.LockOff})
		if errors.Is(err, os.ErrNotExist) {
			return fmt.Errorf("there is no store at %s", path)
		} else if err != nil {
			return err
		}
		return errors.Join(fn(c, target{Store: store}), store.Close())
	}
}

func remove(c *call) error {
	if isDirectory(c.args[0]) {
		return offline.Remove(c.args[0])
	}
	return kv.Remove(c.args[0])
}

// stats is Stats, but counts only the entries of the kinds that can be listed.
// That leaves out the metrics and the server's state, which no user has stored.
func (t target) stats() (kv.Stats, error) {
	infos, err := t.Kinds()
	stats := t.Stats()
	if err != nil {
		return stats, err
	}
	stats.Entries = 0
	for _, kind := range infos {
		stats.Entries += kind.Entries
	}
	return stats, nil
}
