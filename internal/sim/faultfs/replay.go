package faultfs

import (
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/swapcache/swapcache/internal/region"
)

// Replay goes through a Journal, and keeps what has been synced apart from what has not. It assumes as little as POSIX does:
//
//   - A sector is written whole. It can hold what it held at the last sync, or after any call since, whatever the others hold.
//   - Likewise a file's length, and each name in the directory. A sync of a file does not sync its name.
//   - What a failed sync was to write may never be written, unless its page is written again.
//
// It does not model a page cache that drops such a page, and then reads the older one from the device.
type Replay struct {
	// Skip, if it is not nil, chooses syncs that are to do nothing.
	Skip func(Call) bool

	calls   []Call
	done    int
	inodes  []*inode // by number, from 1
	names   map[string]int
	renames []int // the calls that have made or removed a name since the directory was synced
}

// inode is one file.
type inode struct {
	cached, synced content
	dirty          []sectorChange // since the last sync, in order
	forgotten      []sectorChange // by failed syncs
	resizes        []resize       // since the last sync
}

type sectorChange struct {
	call, sector int
	data         []byte
}

type resize struct {
	call int
	size int64
}

// Replay returns one that is at the start of the calls so far.
func (j *Journal) Replay() *Replay {
	r := &Replay{calls: j.Calls(), inodes: []*inode{nil}, names: map[string]int{}}
	for _, name := range j.start.names() {
		r.names[name] = len(r.inodes)
		r.inodes = append(r.inodes, &inode{cached: j.start[name].clone(), synced: j.start[name].clone()})
	}
	return r
}

// Advance goes on until n calls have been made in all.
func (r *Replay) Advance(n int) {
	for ; r.done < n; r.done++ {
		c := r.calls[r.done]
		switch {
		case c.Op == Create:
			r.inodes, r.renames = append(r.inodes, new(inode)), append(r.renames, r.done)
		case c.Op == Remove:
			r.renames = append(r.renames, r.done)
		case c.Op != Sync:
			r.inodes[c.Inode].change(r.done, c)
		case r.Skip != nil && r.Skip(c):
		case c.Inode != 0:
			r.inodes[c.Inode].sync(c.Failed)
		case !c.Failed:
			r.names, r.renames = r.namesAfter(func(int) bool { return true }), nil
		}
	}
}

// namesAfter returns the directory's names, if only some of the calls that changed them have reached the device.
func (r *Replay) namesAfter(arrived func(call int) bool) map[string]int {
	names := maps.Clone(r.names)
	for _, call := range r.renames {
		switch c := r.calls[call]; {
		case !arrived(call):
		case c.Op == Create:
			names[c.Name] = c.Inode
		default:
			delete(names, c.Name)
		}
	}
	return names
}

func (f *inode) change(call int, c Call) {
	size := f.cached.size
	switch c.Op {
	case Write:
		size = max(size, c.Offset+int64(len(c.Data)))
		f.overwrite(call, c.Offset, c.Offset+int64(len(c.Data)), c.Data)
	case Punch:
		f.overwrite(call, c.Offset, min(c.Offset+c.Size, size), nil)
	case Truncate:
		f.overwrite(call, c.Size, size, nil)
		size = c.Size
	default:
		size = max(size, c.Size)
	}
	if size != f.cached.size {
		f.cached.size, f.resizes = size, append(f.resizes, resize{call, size})
	}
}

// overwrite puts data between two offsets, or zeros if it is nil.
func (f *inode) overwrite(call int, from, to int64, data []byte) {
	for at := from; at < to; {
		i, start := int(at/SectorSize), at%SectorSize
		n := min(SectorSize-start, to-at)
		var sector []byte
		switch {
		case n < SectorSize:
			sector = make([]byte, SectorSize)
			copy(sector, f.cached.sector(i))
			clear(sector[start:][:n])
			if data != nil {
				copy(sector[start:], data[at-from:][:n])
			}
		case data != nil:
			sector = data[at-from:][:n]
		}
		f.cached.setSector(i, sector)
		f.dirty = append(f.dirty, sectorChange{call, i, sector})
		at += n
	}
	for _, c := range f.forgotten { // the whole of a page is written back
		if page := int64(c.sector) * SectorSize &^ (region.PageSize - 1); page < to && from < page+region.PageSize {
			f.dirty = append(f.dirty, sectorChange{call, c.sector, f.cached.sector(c.sector)})
		}
	}
}

func (f *inode) sync(failed bool) {
	if failed {
		f.forgotten, f.dirty = append(f.forgotten, f.dirty...), nil
		return
	}
	written := map[int]bool{}
	for _, c := range f.dirty {
		f.synced.setSector(c.sector, c.data)
		if len(f.forgotten) > 0 {
			written[c.sector] = true
		}
	}
	f.forgotten = slices.DeleteFunc(f.forgotten, func(c sectorChange) bool { return written[c.sector] })
	f.synced.size, f.dirty, f.resizes = f.cached.size, nil, nil
}

// Loss is a way to choose what a power cut takes, of all that has not been synced.
type Loss string

// The losses. Those that are not random are the ones most likely to show that two writes need a sync between them.
const (
	LoseAll        Loss = "all"
	LoseNothing    Loss = "nothing"
	LoseRecords    Loss = "all of the swap files"
	LoseMeta       Loss = "all but the swap files"
	LoseNames      Loss = "all of the directory"
	LoseAllButLast Loss = "all but the last call"
	LoseCalls      Loss = "random calls"
	LoseSectors    Loss = "random sectors"
	LoseFewSectors Loss = "a few random sectors"
)

// Losses lists them all.
var Losses = []Loss{LoseAll, LoseAllButLast, LoseRecords, LoseMeta, LoseNames, LoseCalls, LoseSectors, LoseFewSectors, LoseNothing}

// arrivals returns a function that says whether one sector, length or name that a call changed has reached the device.
func (r *Replay) arrivals(loss Loss, rng *rand.Rand) func(call int) bool {
	calls := map[int]bool{}
	return func(call int) bool {
		c := &r.calls[call]
		renames := c.Op == Create || c.Op == Remove
		switch loss {
		case LoseNothing:
			return true
		case LoseRecords:
			return renames || !isSwapFile(c.Name)
		case LoseMeta:
			return !renames && isSwapFile(c.Name)
		case LoseNames:
			return !renames
		case LoseAllButLast:
			return call == r.done-1
		case LoseCalls:
			if _, chosen := calls[call]; !chosen {
				calls[call] = rng.IntN(2) == 0
			}
			return calls[call]
		case LoseSectors:
			return rng.IntN(2) == 0
		case LoseFewSectors:
			return rng.IntN(16) != 0
		}
		return false
	}
}

// Cut returns what a power cut could leave now.
func (r *Replay) Cut(loss Loss, rng *rand.Rand) Image {
	arrived, image := r.arrivals(loss, rng), Image{}
	names := r.namesAfter(arrived)
	for _, name := range slices.Sorted(maps.Keys(names)) {
		f := r.inodes[names[name]]
		left := f.synced.clone()
		for _, c := range slices.Concat(f.forgotten, f.dirty) {
			if arrived(c.call) {
				left.setSector(c.sector, c.data)
			}
		}
		for _, c := range f.resizes {
			if arrived(c.call) {
				left.size = c.size
			}
		}
		left.trim()
		image[name] = left
	}
	return image
}
