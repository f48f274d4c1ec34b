package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"text/tabwriter"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/cli/memcache"
	"github.com/swapcache/swapcache/kv"
)

func kinds(c *call, store target) error {
	infos, err := store.Kinds()
	if err != nil {
		return err
	}
	if c.json {
		return c.printJSON(append([]kv.KindInfo{}, infos...))
	}
	w := tabwriter.NewWriter(c.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "NAME\tPOLICY\tENTRIES\tDISK\tQUOTA")
	for _, k := range infos {
		policy, quota := "evictable", "none"
		if k.Options.Kept {
			policy = "kept"
		}
		if k.Options.InRAM {
			policy += ", in RAM"
		}
		if k.Options.DiskQuota > 0 {
			quota = size(k.Options.DiskQuota)
		}
		fmt.Fprintf(w, "%q\t%s\t%s\t%s\t%s\n", k.Name, policy, count(k.Entries), size(k.DiskUsed), quota)
	}
	return w.Flush()
}

func get(c *call, store target) (err error) {
	key := []byte(c.args[1])
	if c.hex {
		key, err = hex.DecodeString(c.args[1])
		if err != nil {
			return usageError{fmt.Errorf("get: -hex: %w", err)}
		}
	}
	kind, err := store.Kind(c.kind)
	if err != nil {
		return errors.Join(err, store.losses)
	}
	value, version, err := kind.GetVersion([]byte{}, key)
	switch {
	case errors.Is(err, kv.ErrNotFound):
		return errors.Join(fmt.Errorf("kind %q has no key %q", c.kind, key), store.losses)
	case errors.Is(err, kv.ErrTooLarge) && !c.json:
		return copyValue(c.out, kind, key)
	case err != nil:
		return err
	}
	// The server keeps its items in the cache's kind alone.
	if data, ok := memcache.Data(value); ok && c.kind == swapcache.KindName && !c.raw {
		value = data
	}
	if c.json {
		return c.printJSON(kv.Entry{Key: key, Value: value, Version: version})
	}
	_, err = c.out.Write(value)
	return err
}
