package virtmem

import (
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/swapcache/swapcache/internal/bytesize"
	"github.com/swapcache/swapcache/internal/vm"
)

// LockMode says how hard to try to keep memory out of the system's swap.
type LockMode uint8

// The lock modes. On Linux a page is locked when first touched, so locking costs no RAM.
const (
	LockBestEffort LockMode = iota // lock as much as the process may
	LockOff                        // lock nothing
	LockStrict                     // lock everything, or fail
)

// Pages is a kind of memory page.
type Pages string

// The kinds of page.
const (
	NormalPages      Pages = "normal"
	TransparentPages Pages = "transparent" // huge pages, wherever the kernel can find them
	HugeTLBPages     Pages = "hugetlb"     // huge pages from the reserved pool
)

// Info is what the system gave, which may be less than was asked for.
type Info struct {
	Size   int64 // bytes mapped
	Locked int64 // bytes that cannot be swapped, from the start of the mapping
	Pages  Pages
}

func obtain(calls vm.Calls, opts Options) ([]byte, Info, error) {
	limits := calls.Limits()
	if err := checkLimits(opts.Size, limits); err != nil {
		return nil, Info{}, err
	}
	// Rounding down to huge pages must not cost a small mapping much of its size.
	if size := opts.Size &^ (vm.HugePageSize - 1); opts.HugePages && size >= opts.Size-opts.Size/16 {
		if mem, err := calls.MapHugeTLB(int(size)); err == nil {
			return mem, Info{Size: size, Locked: size, Pages: HugeTLBPages}, nil // never swapped
		}
	}
	info := Info{Size: opts.Size &^ int64(os.Getpagesize()-1), Pages: NormalPages}
	mem, err := calls.Map(int(info.Size))
	if err != nil {
		return nil, Info{}, fmt.Errorf("virtmem: map %s: %w", bytesize.Format(opts.Size), err)
	}
	if opts.HugePages && calls.UseTransparent(mem) == nil {
		info.Pages = TransparentPages
	}
	if info.Locked, err = lockPages(calls, mem, opts.Lock, limits.Lock); err != nil {
		return nil, Info{}, errors.Join(err, calls.Unmap(mem))
	}
	return mem, info, nil
}

func checkLimits(size int64, limits vm.Limits) error {
	for _, limit := range []struct {
		bytes        int64
		name, remedy string
	}{
		{limits.AddressSpace, "RLIMIT_AS", "raise it with ulimit -v"},
		{limits.Data, "RLIMIT_DATA", "raise it with ulimit -d"},
		{limits.RAM, "the machine's RAM", "ask for less"},
		{math.MaxInt, "the address space", "ask for less"},
	} {
		if size > limit.bytes {
			return fmt.Errorf("virtmem: map %s: %s is %s; %s",
				bytesize.Format(size), limit.name, bytesize.Format(limit.bytes), limit.remedy)
		}
	}
	return nil
}

// lockPages returns how much of mem it locked. It tries all of it whatever the
// limit, which does not bind a privileged process.
func lockPages(calls vm.Calls, mem []byte, mode LockMode, limit int64) (int64, error) {
	if mode == LockOff {
		return 0, nil
	}
	size := int64(len(mem))
	err := calls.Lock(mem)
	switch {
	case err == nil:
		return size, nil
	case mode == LockStrict && limit == vm.Unlimited:
		return 0, fmt.Errorf("virtmem: lock %s: %w", bytesize.Format(size), err)
	case mode == LockStrict:
		return 0, fmt.Errorf("virtmem: lock %s: RLIMIT_MEMLOCK is %s; raise it with ulimit -l: %w",
			bytesize.Format(size), bytesize.Format(limit), err)
	}
	// The process may have used part of its allowance elsewhere.
	page := int64(os.Getpagesize())
	for size = min(size, limit) &^ (page - 1); size > 0; size = (size / 2) &^ (page - 1) {
		if calls.Lock(mem[:size]) == nil {
			break
		}
	}
	return size, nil
}
