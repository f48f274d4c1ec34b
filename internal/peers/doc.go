// Package peers lets the processes that share a region carry on when one of them dies.
//
// # Who is alive, and who is busy
//
// Each process has a slot in the Group, and holds a file lock on one byte of the shared file for that slot. The
// kernel drops the lock when the process dies, so an occupied slot whose byte is unlocked is a dead process's. No
// time limit decides anything: a process that is only stopped keeps its lock, and the others wait for it.
//
// Apart from lock-free reads, a process works in the region only inside [Group.RunWithRetry] or after [Group.Enter],
// which count it as busy. If it keeps a block after the call has returned, it records a reference with [Group.Hold].
// A process that dies while it is neither busy nor holding a reference leaves nothing to clean up. With
// [Group.ReleaseWith], one that only held references needs no repair either.
//
// # Repair
//
// Any other death may leave locks held and changes half made. There is no undo log. The region has a little primary
// state, such as the index's slots, which is valid after every single store. All the rest (free lists, counts, locks)
// is derived from it, and a repair derives again what may be wrong:
//
//  1. Detect. A caller that has waited a while or is short of space calls [Group.PollOrAbandon]. That finds the dead
//     process (detectDeaths) and marks the region broken, which keeps new calls out. Join and Pause look too.
//  2. Abandon. Each call in flight either finishes, or is abandoned at its next wait.
//  3. Quiesce. One caller takes the admin lock (withAdminLock, repairIfBroken), and waits until no living process is
//     busy (quiesce). The other callers queue for the admin lock.
//  4. Rebuild. That caller drops the dead processes' references, calls the repair function that was given to Join,
//     frees their slots, and clears the broken bit (rebuild).
//  5. Retry. RunWithRetry runs each abandoned call again from its start.
//
// A repair changes primary state only to complete a step that had been begun. So if the repairing process dies too,
// the next one can simply start over.
//
// # Abandoned calls
//
// To abandon a call is to unwind it with a panic that RunWithRetry recovers. The call leaves the region as a kill at
// that point would, and the same repair cleans up after both. Any function with OrAbandon in its name can do this to
// its caller, as can AbandonIfBroken. The repair resets only what is in the region, so a caller must release what is
// local to its process, such as a sync.Mutex, with defer.
//
// # Pause
//
// [Group.Pause] uses steps 3 and 4 to give one process the region to itself, for a consistency check or for the last
// save. Unlike a repair, it lets all the calls in flight finish.
//
// A nil *Group stands for a private region, in which no call is ever abandoned. The methods that a private store
// calls accept nil.
package peers
