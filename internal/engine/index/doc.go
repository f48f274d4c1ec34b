// Package index maps the hashes of keys to where their entries are. It stores no keys.
//
//	directory --> tablet --> pages of buckets --> 5 slots of 12 bytes
//
// # Layout
//
// A [Table] uses extendible hashing (Fagin, Nievergelt, Pippenger and Strong, "Extendible Hashing: A Fast Access
// Method for Dynamic Files", ACM TODS 4(3), 1979). The top bits of a hash pick a directory entry, which leads to a
// tablet. Unlike the paper's, the directory is allocated at its final size, and never doubles.
//
// A tablet is a small hash table with linear probing. The next bits of the hash pick a home bucket, and a slot that
// does not fit there goes in the next bucket with room. A slot keeps a [Place] and 40 bits of the hash, which is
// enough to move it without the key. Two keys can share those bits, so the caller must compare keys. A wide table
// keeps more for the entries on disk, and spares a writer that comparison: see fingerprint.go.
//
// A tablet is up to 64 pages, which need not be adjacent. It grows by being rebuilt a little larger, and past 64
// pages it splits in two. So the table stays dense, and no step takes longer as the table grows.
//
// # Locks
//
// A writer uses a [Cursor], which locks a stripe. A stripe covers whole tablets, so a small table splits early, until
// it has 64 of them. The pool's resize lock is held to make, rebuild or free a tablet, and comes before any stripe.
// Only its holder ever locks two stripes at once.
//
// A reader takes no lock. It uses [Table.Peek] and [Table.Unchanged], which are the two halves of a seqlock read.
// seqlock.go explains the protocol and its barriers.
//
// In a shared store, any function that waits for a lock can abandon its caller, which starts again after a repair.
// See [peers.Group.RunWithRetry].
package index
