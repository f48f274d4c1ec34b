package livemap

// Map is a live bitmap that is being kept: a [Writer] or a [Durable]. It is safe for concurrent use.
// Each change is made under the lock of its record's key.
type Map interface {
	// Active reports whether changes are being taken.
	Active() bool
	// InDoubt reports whether the file may have bits set that should not be. Every write must then fail.
	InDoubt() bool
	// Grow says that the file is now size bytes long.
	Grow(size int64)

	// Set queues the setting of a new record's bit.
	Set(b Bits)
	// SetAgain is Set for a record that may have been marked before. It does nothing if the record is suspended.
	SetAgain(b Bits)
	// Clear queues the clearing of bits. It reaches the file after the Sets that were queued before it.
	Clear(b Bits)
	// Invalidate queues the clearing of the bit of a record whose key may be written again. The key is Pending until then.
	Invalidate(b Bits, key Fingerprint)
	// Suspend queues the clearing of the bit of a record that is still current, but is about to be overwritten.
	// Nothing sets it again until each Suspend has been followed by Resume.
	Suspend(b Bits)
	// Resume ends a Suspend.
	Resume(b Bits)

	// Pending reports whether a write of the key has to Wait, because a restart now could bring an older value back.
	Pending(key Fingerprint) bool
	// Wait returns once a restart would undo none of the clearings that are queued so far, or returns an error.
	Wait() error

	// Revoke gives the bitmap up.
	Revoke(cause error) error
	// Close ends this process's use of it. No change may follow.
	Close()
}
