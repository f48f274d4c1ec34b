//go:build !unix

package memcache

import "time"

// cpuTime reports that the processor time is not known on this system.
func cpuTime() (user, system time.Duration, ok bool) { return 0, 0, false }
