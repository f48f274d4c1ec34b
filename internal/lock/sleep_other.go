//go:build !linux

package lock

import (
	"sync/atomic"
	"time"
)

// sleep polls, for want of a futex.
func sleep(*atomic.Uint32, uint32, time.Duration) bool {
	time.Sleep(50 * time.Microsecond)
	return false
}

func wake(*atomic.Uint32, uintptr) bool { return false }
