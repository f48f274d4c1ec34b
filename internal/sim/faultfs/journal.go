package faultfs

import (
	"bytes"
	"encoding/gob"
	"errors"
	"io"
	"path/filepath"
	"sync"
)

// Journal records every call that changes one directory or syncs it. A Replay can then make the image that a power cut
// would have left at any of them, so one run of a workload serves for all its cuts. The zero value starts from an empty directory.
type Journal struct {
	// Label, if it is not nil, is called during each sync to name it.
	Label func() string

	mu     sync.Mutex // held throughout each call, so that the order of calls is the one that the files saw
	start  Image
	calls  []Call
	inodes map[string]int // by name
	last   int            // the highest inode so far
	export *gob.Encoder
}

// Call is one entry in a Journal.
type Call struct {
	Op     Op     // Create, Remove, Write, Punch, Extend, Truncate or Sync
	Name   string // of the file, or "" for a sync of the directory
	Inode  int    // tells apart the files that have had one name; 0 for the directory
	Offset int64
	Size   int64 // of a hole, or of the file after Extend or Truncate
	Data   []byte
	Label  string // of a sync
	Failed bool   // likewise
}

// NewJournal returns the Journal of a directory that holds an image, all of it synced.
func NewJournal(start Image) *Journal {
	j := &Journal{start: start, inodes: map[string]int{}, last: len(start)}
	for i, name := range start.names() {
		j.inodes[name] = i + 1
	}
	return j
}

// Calls returns the calls so far.
func (j *Journal) Calls() []Call {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.calls
}

// Len returns how many calls there have been.
func (j *Journal) Len() int { return len(j.Calls()) }

// Export makes the Journal write each later call to w, for another process to Import.
func (j *Journal) Export(w io.Writer) { j.export = gob.NewEncoder(w) }

// Import adds the calls that another process has made in the directory, while this one made none.
func (j *Journal) Import(r io.Reader) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for decoder := gob.NewDecoder(r); ; {
		var c Call
		if err := decoder.Decode(&c); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		c.Inode = j.inodes[c.Name]
		j.add(c)
	}
}

// record makes a call, and adds it if it succeeds. A nil Journal only makes it.
func (j *Journal) record(c Call, call func() error) error {
	if j == nil {
		return call()
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if err := call(); err != nil {
		return err
	}
	c.Data = bytes.Clone(c.Data)
	j.add(c)
	if j.export != nil {
		return j.export.Encode(c)
	}
	return nil
}

func (j *Journal) add(c Call) {
	switch c.Op {
	case Create:
		if j.inodes == nil {
			j.inodes = map[string]int{}
		}
		j.last++
		c.Inode, j.inodes[c.Name] = j.last, j.last
	case Remove:
		c.Inode = j.inodes[c.Name]
		delete(j.inodes, c.Name)
	}
	j.calls = append(j.calls, c)
}

// inode returns the number of the file that has a name now.
func (j *Journal) inode(name string) int {
	if j == nil {
		return 0
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.inodes[name]
}

// record is Journal.record for a call on f.
func (f *file) record(c Call, call func() error) error {
	c.Name, c.Inode = filepath.Base(f.path), f.inode
	return f.fs.Journal.record(c, call)
}

// sync stands in for the sync of a file, or of the directory. It tells the Disk through synced.
func (t *FS) sync(name string, inode int, synced func() error) error {
	c := Call{Op: Sync, Name: name, Inode: inode}
	if t.Journal != nil && t.Journal.Label != nil {
		c.Label = t.Journal.Label()
	}
	err := t.do(Sync, 0, func(error) error { return t.Journal.record(c, synced) })
	if err != nil && !errors.Is(err, ErrKilled) {
		c.Failed = true
		_ = t.Journal.record(c, func() error { return nil }) // the sync's own error says more
	}
	return err
}
