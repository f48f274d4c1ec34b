// Package blockstack is a layer of the cache's engine; applications want package swapcache or kv.
// It cuts a superblock, or a run of them, into equal blocks, and keeps a state for each and a stack of the free ones.
//
// The stack is a Treiber stack: a lock-free linked list whose top is changed by compare-and-swap.
// The top carries a count of its changes, which guards against the ABA problem.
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
// none out, so whoever sealed it can empty the superblock, and can read even a freed
// block without its being reused.
package blockstack
