package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"time"

	"github.com/swapcache/swapcache/internal/base/bytesize"
	"github.com/swapcache/swapcache/internal/seam"
	"github.com/swapcache/swapcache/internal/shm"
	"github.com/swapcache/swapcache/memalloc"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

const (
	minMemory   = 4 << 20
	maxKeyLen   = 64<<10 - 1
	maxValueLen = 512 << 20
)

// The errors that callers act on. Match them with errors.Is.
var (
	ErrNotFound = errors.New("swapcache: not found")
	ErrTooLarge = errors.New("swapcache: too large")
	ErrClosed   = errors.New("swapcache: closed")
	ErrDropped  = errors.New("swapcache: the kind has been dropped")
	ErrFull     = memalloc.ErrFull
	ErrBusy     = swap.ErrBusy // Dir is another live store's

	errEmptyKey = errors.New("swapcache: the key is empty; it must be 1 B or more")
)

// Options configures a Store. Only Memory is required, or only Shared to join a store that exists.
// Its maker then decides Memory, Dir, Disk, BufferedIO, Scratch, Durable, Compress, WriteBudget and Mode: if the first three or Durable are given they must agree.
type Options struct {
	Memory      int64            // all the RAM that it uses, in bytes: 4 MiB or more
	Dir         string           // swap directory, created if missing; "" means RAM only
	Disk        int64            // cap on its files under Dir, in bytes: 1 MiB or more
	Shared      string           // file to hold the RAM tier (say under /dev/shm), for several processes
	MaxMemory   int64            // the most that Resize may be given, up to 64 times Memory; 0 means Memory. Not with Shared
	WriteBudget int64            // bytes a day that swapping may write, on average; 0 means no limit
	Mode        fs.FileMode      // permissions of the files, whatever the umask; 0 means 0600
	BufferedIO  bool             // go through the page cache; the default is direct I/O where it works
	Scratch     bool             // start empty whatever Dir holds, and save nothing
	Durable     bool             // what is on disk survives a power cut
	Compress    bool             // values are compressed on their way to disk
	DiskTimeout time.Duration    // after which a writer stops waiting for the disk; 0 means 10 s
	Logger      *slog.Logger     // for faults and recovery; nil means slog.Default
	Lock        virtmem.LockMode // whether to keep the pages out of the system's swap
	Pages       virtmem.Pages    // the best kind to try for; "" means transparent huge ones, from 32 MiB of Memory up
	Seams       seam.Set         // for this module's tests
}

func maxValueOf(memory int64) int { return int(min(memory/4, maxValueLen)) }

func (o Options) checkSizes() error {
	switch {
	case o.Memory < minMemory:
		return badOption("Memory", "is %s; it must be %s or more", bytesize.Format(o.Memory), bytesize.Format(minMemory))
	case o.Dir == "" && o.Disk != 0:
		return badOption("Dir", "is empty, but Disk is %s; name a directory, or leave Disk zero for RAM only", bytesize.Format(o.Disk))
	case o.Dir == "" && o.Durable:
		return badOption("Dir", "is empty, but Durable is set; name a directory")
	case o.Dir != "" && (o.Disk < swap.MinSize || o.Disk > swap.MaxSize):
		return badOption("Disk", "is %s; with a Dir it must be from %s to %s",
			bytesize.Format(o.Disk), bytesize.Format(swap.MinSize), bytesize.Format(int64(swap.MaxSize)))
	}
	return nil
}

func (o Options) checkModes() error {
	switch {
	case o.Lock > virtmem.LockStrict:
		return badOption("Lock", "is %d; it must be LockBestEffort, LockOff or LockStrict", o.Lock)
	case o.MaxMemory != 0 && (o.MaxMemory < o.Memory || o.MaxMemory > virtmem.MaxGrowth*o.Memory || o.Shared != ""):
		return badOption("MaxMemory", "is %s; it must be zero, or from 1 to %d times Memory, and does not go with Shared", bytesize.Format(o.MaxMemory), virtmem.MaxGrowth)
	case o.Durable && o.Scratch:
		return badOption("Durable", "is set, but so is Scratch, which saves nothing; choose one")
	case o.WriteBudget < 0:
		return badOption("WriteBudget", "is %d; it must be positive, or zero for no limit", o.WriteBudget)
	case !slices.Contains([]virtmem.Pages{"", virtmem.NormalPages, virtmem.TransparentPages, virtmem.HugeTLBPages}, o.Pages):
		return badOption("Pages", "is %q; it must be NormalPages, TransparentPages or HugeTLBPages", o.Pages)
	case o.DiskTimeout < 0:
		return badOption("DiskTimeout", "is %v; it must be positive, or zero for the default", o.DiskTimeout)
	case shm.CheckMode(o.Mode) != nil:
		return badOption("Mode", "%v", shm.CheckMode(o.Mode))
	}
	return nil
}

func badOption(field, format string, args ...any) error {
	return fmt.Errorf("swapcache: Options.%s %s", field, fmt.Sprintf(format, args...))
}

func validKey(key []byte) bool { return uint(len(key)-1) < maxKeyLen }

func checkKey(key []byte) error {
	if validKey(key) {
		return nil
	}
	return keyError(len(key))
}

func keyError(n int) error {
	if n == 0 {
		return errEmptyKey
	}
	return fmt.Errorf("%w: the key is %d B, and the limit is %d B", ErrTooLarge, n, maxKeyLen)
}
