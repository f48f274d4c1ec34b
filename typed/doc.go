// Package typed keeps Go values in a cache, or in any kind of a store, through a [Codec].
//
// It can also keep the hottest ones decoded, on the Go heap. Each read checks such an object against its
// entry's version, so none is served after the entry has been overwritten, deleted or has expired, by any process.
package typed
