package kv

import "github.com/swapcache/swapcache/internal/bounded"

// growth says whether a read may allocate, if the value does not fit in the caller's buffer.
type growth bool

const (
	mayGrow     growth = false
	mustNotGrow growth = true
)

// The lock-free read takes no notice of growth, so each value that it copies must fit in the least room.
const _ uint = bounded.MinRoom - longValue

func init() {
	bounded.Get = func(kind any, dst, key []byte, versioned bool) ([]byte, uint64, error) {
		k := kind.(*Kind)
		if versioned {
			out, version, err := k.getVersion(dst, key, mustNotGrow)
			return out, uint64(version), err
		}
		out, err := k.get(dst, key, mustNotGrow)
		return out, 0, err
	}
}

// mayAppend reports whether the search may append size bytes to dst. If not, the search is blocked.
func (q *search) mayAppend(dst []byte, size int64) bool {
	if q.growth == mustNotGrow && size > int64(cap(dst)-len(dst)) {
		q.blocked = bounded.ErrNoFit
		return false
	}
	return true
}
