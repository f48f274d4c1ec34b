package memcache

import (
	"fmt"
	"strconv"

	"github.com/swapcache/swapcache/internal/engine/index"
	"github.com/swapcache/swapcache/internal/region"
	"github.com/swapcache/swapcache/kv"
)

// memoryUse is the RAM that items take.
type memoryUse struct {
	classes []kv.SizeClass // only BlockSize, Blocks and Used are set
	bytes   int64          // of the used blocks
}

// classesWithoutItems returns the store's size classes by block size if no item is in RAM, and otherwise nothing.
// They then hold only the store's own blocks.
func classesWithoutItems(store *kv.Store) map[int]kv.SizeClass {
	classes, _ := store.SizeClasses() // it fails only if the store is closed, and then so does every command
	if store.Stats().Memory.Values > 0 {
		return nil
	}
	bySize := map[int]kv.SizeClass{}
	for _, c := range classes {
		bySize[c.BlockSize] = c
	}
	return bySize
}

// indexGrowsIn reports whether a class is one of those that hold the index's headers and pages.
func indexGrowsIn(c kv.SizeClass) bool {
	return c.BlockSize == index.SmallBlock || region.PageSize <= c.BlockSize && c.BlockSize <= region.PageSize*9/8
}

// memoryUse finds what the items take, from the store's size classes.
//
// Those count the store's own blocks too, so the ones that were there at the start are taken off. In the few classes
// where the index grows, the items' share is estimated from the RAM for values that the other classes do not explain.
func (r *report) memoryUse() (use memoryUse, err error) {
	classes, err := r.server.cache.Store().SizeClasses()
	unexplained, mixed := r.now.store.Memory.Values, int64(0)
	for i := range classes {
		c, own := &classes[i], r.server.ownBlocks[classes[i].BlockSize]
		c.Bytes, c.Blocks, c.Used = max(c.Bytes-own.Bytes, 0), c.Blocks-own.Blocks, c.Used-own.Used
		if indexGrowsIn(*c) {
			mixed += c.Bytes
		} else {
			unexplained -= c.Bytes
		}
	}
	for _, c := range classes {
		if indexGrowsIn(c) {
			share := min(float64(max(unexplained, 0))/float64(max(mixed, 1)), 1)
			c.Blocks, c.Used = int64(share*float64(c.Blocks)), int64(share*float64(c.Used))
		}
		if c.Used > 0 {
			use.classes = append(use.classes, kv.SizeClass{BlockSize: c.BlockSize, Blocks: max(c.Blocks, c.Used), Used: c.Used})
			use.bytes += c.Used * int64(c.BlockSize)
		}
	}
	return use, err
}

// addSizes adds how many items in RAM take each size of block.
func (r *report) addSizes() error {
	use, err := r.memoryUse()
	for _, c := range use.classes {
		r.add(strconv.Itoa(c.BlockSize), c.Used)
	}
	return err
}

// addItemsByClass adds the items of the one slab class, if there are any.
func (r *report) addItemsByClass() error {
	items, err := r.server.cache.Len()
	if items == 0 {
		return err
	}
	prefix := fmt.Sprintf("items:%d:", onlyClass)
	r.add(prefix+"number", items)
	r.addRise(prefix+"evicted", evicted)
	r.addRise(prefix+"reclaimed", expired)
	r.add(prefix+"outofmemory", r.count(starved))
	return nil
}

// addSlabs describes the RAM for items as one slab class, whose chunk is the mean block and whose page is 1 MiB.
func (r *report) addSlabs() error {
	const page = 1 << 20
	use, err := r.memoryUse()
	var blocks, used int64
	for _, c := range use.classes {
		blocks, used = blocks+c.Blocks, used+c.Used
	}
	taken, active := r.now.store.Memory.Values, 0
	if taken > 0 && used > 0 {
		active = 1
		prefix := fmt.Sprintf("%d:", onlyClass)
		r.add(prefix+"chunk_size", use.bytes/used)
		r.add(prefix+"total_pages", (taken+page-1)/page)
		r.add(prefix+"total_chunks", blocks)
		r.add(prefix+"used_chunks", used)
		r.add(prefix+"free_chunks", blocks-used)
		for _, c := range []counter{getHits, sets, deleteHits, incrHits, decrHits, casHits, casConflicts, touchHits} {
			r.add(prefix+counterNames[c], r.count(c))
		}
	}
	r.add("active_slabs", active)
	r.add("total_malloced", taken)
	return err
}
