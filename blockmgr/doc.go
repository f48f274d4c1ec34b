// Package blockmgr keeps all the superblocks of one block size in a deque.
//
//	head -> | allocating | has room ... | full ... | <- tail
//
// Blocks come from the head, with no lock. A superblock that fills moves to the
// tail, and moves back up when one of its blocks is freed. One that empties goes
// back to virtmem, unless it is the head, which would be wanted again at once.
// A manager's lock is taken only to move a superblock, and is what lets only
// one caller at a time add one.
//
// A superblock is sealed exactly while it is in no deque.
package blockmgr
