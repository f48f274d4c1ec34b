// Package blockmgr keeps all the superblocks of one block size in a deque.
//
//	head -> | allocating | has room ... | full ... | <- tail
//
// Blocks come from the head, with no lock. A superblock that fills moves to the
// tail, and the fullest of the next few takes its place. It moves back up when one of its
// blocks is freed. One that empties goes back to virtmem, unless it is the head, which
// would be wanted again at once. A manager's lock is taken only to move a superblock.
// One caller at a time adds one, without that lock, so frees go on meanwhile.
//
// A superblock is sealed exactly while it is in no deque.
package blockmgr
