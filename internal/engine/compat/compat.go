// Package compat is all that the engine knows of version 1 of the stored formats.
//
// A version-1 directory needs no code of its own. Its records and its live bitmap are as in version 2, and it merely
// has no summaries. Only its saved index is of no use, because keys are hashed differently now. So Open reads the
// records once, and then writes a manifest of version 2, which keeps the first release out.
//
// A version-1 shared file is used as it is, since processes of the first release may be attached to it, and since a
// copy would need its memory twice. Each layer asks [Of] which of its later features the file lacks. So a struct that
// is in such a file must keep its layout. New state goes in its padding, or in a table that version 1 does not reserve.
package compat

import "github.com/cespare/xxhash/v2"

// Version is the version of a stored format.
type Version uint32

// The versions.
const (
	First   Version = 1
	Current Version = 2
)

// Features is what a region, and the directory that goes with it, may have.
type Features struct {
	KeyedHash        bool  // keys are hashed by package keyhash, and not by [Hash]
	LongFingerprints bool  // the index keeps enough of a hash to stand for its key
	ParallelEviction bool  // there is more than one eviction lock
	SharedRuns       bool  // a run of superblocks may hold several blocks
	Summaries        bool  // writes to the disk begin with a list of their records
	TableUpkeep      bool  // every process keeps the fields that have been added to the table of segments
	CheapRepair      bool  // every process notes what it has in hand, so that a repair need not look at every entry
	LargeObjects     bool  // a value may be stored in chunks, whose hashes no key has
	Compression      bool  // a record's body may be compressed
	GhostSpacing     int64 // bytes of the region for each pair of ghosts
}

// Of returns the features of a version.
func Of(v Version) Features {
	if v == First {
		return Features{GhostSpacing: 1024}
	}
	return Features{
		KeyedHash: true, LongFingerprints: true, ParallelEviction: true, SharedRuns: true,
		Summaries: true, TableUpkeep: true, CheapRepair: true, LargeObjects: true, Compression: true, GhostSpacing: 512,
	}
}

// IndexUsable reports whether a saved index of that version holds the hashes that keys have now.
func IndexUsable(v Version) bool { return v != First }

// Hash is version 1's hash of a key. The seed is odd, and comes too late to keep anyone from choosing keys that collide.
func Hash(key []byte, seed uint64) uint64 { return xxhash.Sum64(key) * seed }
