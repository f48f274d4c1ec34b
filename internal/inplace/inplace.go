// Package inplace keeps kv's InPlace kinds to this module: no other can make a Name.
package inplace

// Name names one.
type Name struct{ text string }

// The kinds.
var (
	Metrics  = Name{"metrics"}
	Memcache = Name{"memcache"}
)

func (n Name) String() string { return n.text }
