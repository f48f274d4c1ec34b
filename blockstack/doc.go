// Package blockstack cuts a superblock into equal blocks, and keeps a lock-free
// stack of the free ones and a state for each.
//
//	| block 0 | block 1 | ... | block n-1 | unused | state 0 ... state n-1 |
//
// The states are apart from the blocks, so freeing a block leaves its bytes as
// they were. The top of the stack is in a table outside the superblock, so it is
// safe to touch even when the superblock has just gone to another use.
//
// A block goes round:
//
//	free --Pop--> pinned --Activate--> active --Deactivate--> free
//
// It is freed only once it is neither active nor pinned, by whichever of
// Deactivate and Unpin comes last. A sealed stack takes blocks back but gives
// none out, so whoever sealed it can empty the superblock in peace.
package blockstack
