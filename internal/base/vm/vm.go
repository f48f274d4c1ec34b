// Package vm puts the module's virtual memory calls behind an interface, so that tests can replace them.
package vm

import "math"

// HugePageSize is the size of huge page that is asked for.
const HugePageSize = 2 << 20

// Unlimited is the value of a limit that is not set.
const Unlimited = math.MaxInt64

// Limits bounds what a process may map, in bytes.
type Limits struct {
	AddressSpace int64 // RLIMIT_AS
	Data         int64 // RLIMIT_DATA
	Lock         int64 // RLIMIT_MEMLOCK
	RAM          int64 // of the machine
}

// Calls are the memory calls that the module makes.
type Calls interface {
	Limits() Limits
	// Map returns zeroed memory on normal pages.
	Map(size int) ([]byte, error)
	// Reserve returns address space that reads as zeros and must not be written. It does not count as memory.
	Reserve(size int) ([]byte, error)
	// Commit puts zeroed, writable memory in the place of b's pages. b stays readable throughout, even if it fails.
	Commit(b []byte) error
	// Decommit turns b back into read-only address space, as Reserve returns it. b stays readable throughout.
	Decommit(b []byte) error
	// MapHugeTLB returns zeroed memory from the huge page pool, all faulted in.
	MapHugeTLB(size int) ([]byte, error)
	// Allocate gives a file size bytes of blocks, so that no use of its mapping can fault for want of one.
	Allocate(fd int, size int64) error
	// FileSystem names the kind of file system that a file is on, such as "tmpfs" or "btrfs".
	FileSystem(fd int) (string, error)
	// MapFile maps the start of a file, shared.
	MapFile(fd, size int) ([]byte, error)
	// Boot returns a number that changes when the machine restarts, or 0 if there is none.
	Boot() uint64
	// Advise says whether the pages of b that have yet to be touched are to be transparent huge ones.
	Advise(b []byte, huge bool) error
	// Collapse moves a mapped file's pages to huge pages, for every process that maps it. It stops after about 2 s.
	Collapse(b []byte)
	// SeesHugePage touches b, and reports whether a transparent huge page was given.
	SeesHugePage(b []byte) bool
	// Lock keeps b's pages in RAM from when they are first touched.
	Lock(b []byte) error
	// Populate faults b's pages in, if the system can, without changing what they hold.
	Populate(b []byte)
	// Discard gives the pages of private memory back to the system. What they then hold is undefined.
	Discard(b []byte) error
	// Blank puts fresh zeroed pages in the place of b's, in one step. They cost nothing until they are written.
	Blank(b []byte) error
	Unmap(b []byte) error
}

// System makes the real calls.
type System struct{}
