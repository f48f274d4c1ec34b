// Package memcache serves a swapcache.Cache over memcached's text, meta and binary protocols.
//
// Each connection has a goroutine. A protocol turns each command into an operation, and its result into a reply:
//
//	input.go → conn.go → text.go, retrieve.go, meta.go or binary.go → output.go
//
// The operations are the same for all three: fetch.go, store.go, adjust.go, remove.go and flush.go.
//
// Invariants:
//
//   - A connection owns two small buffers. Anything larger is borrowed from a budget. Three are waited for,
//     in this order, so that waits form no cycle: requests, then either replies or workspace.
//     The fourth, for reading ahead, never is.
//   - Workspace is never held across network I/O, so no client can hold up another's small commands.
//   - Replies are written when the input runs dry, so a pipelined batch costs one write.
//   - Nothing that decides an answer lives in the process alone. Items, a pending flush_all and
//     the base of the cas uniques are in the store, so several servers may share one, and may be killed.
package memcache
