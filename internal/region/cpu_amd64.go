package region

// LoadBarrier keeps earlier loads ahead of later ones, which amd64 does by itself.
func LoadBarrier() {}

// StoreBarrier keeps earlier stores ahead of later ones, which amd64 does by itself.
func StoreBarrier() {}

func prefetch(from, to uintptr)

// Pause tells the processor that the caller is spinning.
func Pause()
