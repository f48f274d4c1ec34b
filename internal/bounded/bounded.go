// Package bounded lets the server read into a buffer that must not grow. Other programs can store values of any size
// in its cache, and a plain Get would put such a value on the Go heap, outside the server's limits.
package bounded

import "errors"

// MinRoom is the least spare capacity that Get's dst may have. Shorter values are copied without a look at the room.
const MinRoom = 32 << 10

// ErrNoFit says that a value is longer than the room for it. The read is counted as neither a hit nor a miss.
var ErrNoFit = errors.New("the value does not fit in the buffer")

// Get is a *kv.Kind's Get, or if versioned its GetVersion, except that it returns ErrNoFit rather than grow dst.
// Package kv sets it, so that its own API need not name this package.
var Get func(kind any, dst, key []byte, versioned bool) (value []byte, version uint64, err error)
