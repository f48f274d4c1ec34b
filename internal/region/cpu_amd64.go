package region

// LoadBarrier keeps earlier loads ahead of later ones, which amd64 does by itself.
func LoadBarrier() {}

// StoreBarrier keeps earlier stores ahead of later ones, which amd64 does by itself.
func StoreBarrier() {}

// Prefetch starts loading the given number of cache lines, one or more, from off.
// An offset outside m is harmless.
func (m Mem) Prefetch(off Offset, lines int) { prefetch(Address(m)+uintptr(off), lines) }

func prefetch(addr uintptr, lines int)

// Pause tells the processor that the caller is spinning.
func Pause()
