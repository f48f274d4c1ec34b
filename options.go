package swapcache

import (
	"io/fs"
	"log/slog"
	"time"

	"github.com/swapcache/swapcache/kv"
	"github.com/swapcache/swapcache/virtmem"
)

// Options configures a Cache. Only Memory is required. Sizes are in bytes.
//
// Processes that give the same Shared file share both tiers. The first decides Memory, Dir, Disk,
// BufferedIO, Scratch, Durable, Compress, WriteBudget and Mode. Later ones may leave those zero; if they give the first three or Durable, they must agree.
type Options struct {
	Memory     int64  // all the RAM the cache uses: values, index, I/O buffers. 4 MiB or more
	Dir        string // swap directory, created if missing; "" means RAM only
	Disk       int64  // cap on the cache's files under Dir. 1 MiB or more, if there is a Dir
	Shared     string // file to hold the RAM tier (say under /dev/shm), for several processes
	BufferedIO bool   // go through the page cache; the default is direct I/O where it works

	DefaultTTL  time.Duration // of the entries that are given none; 0 means Forever
	MaxMemory   int64         // the most that Resize may be given, up to 64 times Memory; 0 means Memory. Not with Shared
	WriteBudget int64         // bytes a day that swapping may write, on average; 0 means no limit

	Durable     bool          // what is on disk survives a power cut. A write that outdates a copy there then waits for a sync
	Compress    bool          // values are compressed on their way to disk
	Scratch     bool          // start empty whatever Dir holds, and save nothing
	DiskTimeout time.Duration // after which a writer stops waiting for the disk; 0 means 10 s
	Logger      *slog.Logger  // for faults and recovery; nil means slog.Default

	Mode  fs.FileMode // permissions of the files, whatever the umask; 0 means 0600
	Lock  LockMode    // whether to keep the RAM out of the system's swap
	Pages Pages       // the best kind to try for; "" means transparent huge ones, from 32 MiB of Memory up
}

// LockMode says how hard to try to keep the cache out of the system's swap.
type LockMode = virtmem.LockMode

// The lock modes.
const (
	LockBestEffort = virtmem.LockBestEffort // lock as much as the process may; the default
	LockOff        = virtmem.LockOff        // lock nothing
	LockStrict     = virtmem.LockStrict     // lock everything, or fail to open
)

// Pages is a kind of memory page. Stats says which was obtained.
type Pages = virtmem.Pages

// The kinds of page. Each falls back to the one before.
const (
	NormalPages      = virtmem.NormalPages
	TransparentPages = virtmem.TransparentPages // huge pages, wherever the kernel can find them
	HugeTLBPages     = virtmem.HugeTLBPages     // huge pages from the reserved pool
)

type (
	// Version tells one write of a key from the others. Compare versions for equality only.
	Version = kv.Version
	// Entry is a copy of a key and its value.
	Entry = kv.Entry
	// Info describes an entry without its value.
	Info = kv.Info
	// Ref is a counted reference to a value, which stays as it is until Release.
	Ref = kv.Ref
	// Reader reads one version of a value of any size. It is an io.ReadSeekCloser and an io.ReaderAt.
	Reader = kv.Reader
	// Loader fetches a value that is missing, and says how long to keep it; zero is the default.
	Loader = kv.Loader
)

// Forever is the TTL of an entry that never expires, whatever Options.DefaultTTL is.
const Forever = kv.Forever
