// Package container sizes a cache by the memory that its process is allowed.
package container

import (
	"errors"
	"fmt"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Memory returns a share, over 0 and under 1, of the limit of the process's cgroup, or of the machine's RAM if that is less.
// It is in bytes, for Options.Memory or Resize. The Go runtime does not count a cache, so GOMEMLIMIT should be under the rest.
func Memory(share float64) (int64, error) {
	return memory(share, memlimit.FromCgroup, memlimit.FromSystem)
}

func memory(share float64, cgroup, machine memlimit.Provider) (int64, error) {
	if !(share > 0 && share < 1) {
		return 0, fmt.Errorf("container: the share is %v; it must be over 0 and under 1, such as 0.5", share)
	}
	limit, err := machine()
	if err != nil {
		return 0, fmt.Errorf("container: the machine's RAM: %w", err)
	}
	switch own, err := cgroup(); {
	case err == nil:
		limit = min(limit, own)
	case !errors.Is(err, memlimit.ErrNoLimit) && !errors.Is(err, memlimit.ErrNoCgroup) && !errors.Is(err, memlimit.ErrCgroupsNotSupported):
		return 0, fmt.Errorf("container: the cgroup's limit: %w", err) // a guess could get the process killed
	}
	return int64(float64(limit)*share) &^ (1<<20 - 1), nil
}
