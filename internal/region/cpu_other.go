//go:build !amd64 && !arm64

package region

// No region is ever mapped on these processors: the functions only let the module compile.

// LoadBarrier keeps earlier loads ahead of later ones.
func LoadBarrier() {}

// StoreBarrier keeps earlier stores ahead of later ones.
func StoreBarrier() {}

func prefetch(_, _ uintptr) {}

// Pause tells the processor that the caller is spinning.
func Pause() {}
