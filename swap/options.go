package swap

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/engine/format"
	"github.com/swapcache/swapcache/internal/faultlog"
)

const (
	// MinSize is the smallest Options.Size.
	MinSize = 1 << 20
	// MaxSize is the largest Options.Size.
	MaxSize = format.Positions
)

// Options says where to swap to. All that share a Storage must give the same.
type Options struct {
	Dir      string      // created if missing
	Size     int64       // cap on all the files together, in bytes
	Buffered bool        // go through the page cache even where direct I/O works
	Owners   int         // how many there can be, up to MaxOwners; 0 means one
	Writers  int         // how many calls of WriteThen can be in flight; 0 means one
	Mode     fs.FileMode // of the files; 0 means 0600

	Persist bool // records outlive the Store; see Restore and Seal
	Durable bool // with Persist: what has been synced outlives a power cut; see PrepareSync
	Discard bool // without Persist: remove the records that were saved in Dir, which are otherwise an error

	// Compress stores a body compressed if that shrinks it. Only the record's head can then say how long it was.
	Compress bool

	WriteBudget int64         // bytes a day, for BudgetLevel; 0 means no limit
	Timeout     time.Duration // after which a call on the disk is given up on; 0 means 10 s
	Faults      *faultlog.Log // may be nil
}

// completed checks the options, and returns them with their defaults.
func (o Options) completed() (Options, error) {
	switch {
	case o.Size < MinSize || o.Size > MaxSize:
		return o, fmt.Errorf("Size is %s; it must be from %s to %s", //nolint:staticcheck // Size is a field's name
			bytesize.Format(o.Size), bytesize.Format(MinSize), bytesize.Format(int64(MaxSize)))
	case o.Durable && !o.Persist:
		return o, errors.New("Durable is set without Persist") //nolint:staticcheck // Durable is a field's name
	case o.Owners < 0 || o.Owners > MaxOwners:
		return o, fmt.Errorf("Owners is %d; it must be from 0 to %d", o.Owners, MaxOwners)
	}
	o.Owners, o.Writers = max(o.Owners, 1), max(o.Writers, 1)
	o.Mode = cmp.Or(o.Mode, 0o600)
	o.Timeout = cmp.Or(o.Timeout, 10*time.Second)
	var err error
	o.Dir, err = filepath.Abs(o.Dir) // the process may change its working directory
	return o, err
}
