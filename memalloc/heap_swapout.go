package memalloc

import (
	"cmp"
	"iter"
	"slices"

	"github.com/swapcache/swapcache/blockstack"
	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/base/lock"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/swap"
	"github.com/swapcache/swapcache/virtmem"
)

// This file is the way of a swap-out through the Heap, in order. All of it runs under an eviction lock, and in a
// shared Storage any wait in it can abandon the call.
//
//  1. Pick a victim. freeSome repeats step, which chooses a superblock by the policy in heap_victim.go.
//  2. Put each block to the block owner. empty seals the victim and calls BlockOwner.Evacuate for each active block.
//  3. Decide. The block owner locks the block's entry and calls Decide, then carries out the Verdict. A block that has to be
//     written only joins the batch, and stays readable.
//  4. Write. writeBatch passes the batch to the swap Store, with no entry locked, and reports each block's place on disk to
//     BlockOwner.Swapped, which frees the block.
//  5. Finish. finish releases a victim that is now empty, and puts any other back in its queue.
//
// Without a disk the steps are the same, but nothing joins the batch. Packing, making way for a run, shrinking and
// giving memory back choose their own superblocks, and enter at step 2 with another goal.

const (
	maxBatch  = 2048 // the most blocks in one write, which bounds the Go memory that lists them
	lookahead = 8    // how many blocks ahead the BlockOwner prefetches, so that their cache misses overlap
)

// Eviction is the working state of whoever holds one of a Heap's eviction locks. A BlockOwner sees it only to call Decide.
type Eviction struct {
	heap   *Heap
	number int // of its lock

	// These two are in the region.
	swapping *lock.Mutex         // held by the one swapper of this number, of all processes, that is at work
	sweeping *virtmem.Superblock // 1 + the one whose alarm is cleared for a sweep, or 0. A repair sets that alarm again

	// Decide is called by the BlockOwner, so it gets these three, and updates them, through the Eviction.
	victim victim // the superblock that is being emptied
	effort effort
	batch  batch

	// What earlier searches have found.
	agenda clock.Agenda
	queues queueSurvey

	// Scratch space, kept so that making room need not allocate it.
	records  []swap.Record
	forecast clock.Forecast
	costs    []uint32 // the cost of emptying each superblock, for cheapestStretch
	stayed   []bool   // the superblocks that allocInStretch has failed to empty
}

// goal is why a superblock is being emptied.
type goal uint8

const (
	freeMemory goal = iota // its cold blocks must leave memory
	pack                   // its blocks fit in the other superblocks of its class
	makeWay                // its addresses are wanted for a run, or lie beyond a new size
	giveBack               // its pages are to go back to the system, which is no reason for a block to leave memory
)

// victim is a superblock, or a run, that has been sealed to be emptied.
type victim struct {
	run      virtmem.Run
	place    queuePlace // where it stood in its area's queue
	goal     goal
	oneBlock bool             // it is a single large block, which is cheaper to leave than to copy
	budget   swap.BudgetLevel // how much of the write budget was left when it was sealed
	requeue  Area             // if blocks stay in it, the queue that it joins as the newest; 0 to keep its place
	clean    int64            // blocks that have left it without a write
}

// batch is what waits for the next write.
type batch struct {
	blocks      []outgoing
	bytes       int      // the size of the blocks' records
	victims     []victim // these stay sealed until the write is done
	superblocks int      // the victims' total length
}

// outgoing is a block that is to be written.
type outgoing struct {
	ref    blockstack.Ref
	owner  swap.Owner
	record swap.Record
}

func (b *batch) reset() { *b = batch{blocks: b.blocks[:0], victims: b.victims[:0]} }

// progress is what some work achieved.
type progress struct {
	freed      int  // superblocks released, beyond those that moves took
	packFailed bool // a superblock was packed but did not empty, so more packing would only pick it again
}

func (p *progress) add(more progress) {
	p.freed += more.freed
	p.packFailed = p.packFailed || more.packFailed
}

// Step 1: pick a victim.

// freeUntil empties superblocks until target of them are free. It returns false if pins prevent that.
func (e *Eviction) freeUntil(target int) bool {
	for e.heap.storage.Free() < target {
		if !e.freeSome(target - e.heap.storage.Free()) {
			return false
		}
	}
	return true
}

// freeSome tries to free n more superblocks than its moves take, and reports whether it freed any.
func (e *Eviction) freeSome(n int) bool {
	e.effort = effort{}
	var done progress
	for done.freed < n {
		freedAfterWrite := done.freed + e.effort.balance + e.batch.superblocks
		if freedAfterWrite < n || e.batchIsSmall() {
			more, ok := e.step(!done.packFailed)
			done.add(more)
			if ok {
				continue
			}
		}
		if e.batch.superblocks == 0 {
			break
		}
		done.add(e.writeBatch())
	}
	done.add(e.writeBatch())
	return done.freed > 0 || n <= 0
}

// batchIsSmall reports whether the victims so far are so sparse that their write would be mostly padding. It stops
// asking for more once they are 1/8 of the swappable memory, since all of them stay sealed until the write.
func (e *Eviction) batchIsSmall() bool {
	return e.batch.superblocks > 0 && e.batch.superblocks < e.heap.swappable()/8 &&
		e.batch.bytes < min(e.heap.opts.Swap.BatchSize()/2, 64<<10)
}

// step takes the cheapest next step towards a free superblock: it packs one, or else drops the expired blocks of one,
// or else empties the oldest. It returns false if there is nothing left to try.
func (e *Eviction) step(mayPack bool) (progress, bool) {
	h := e.heap
	h.peers.PollOrAbandon()
	if sb, ok := h.sparsest(); ok && mayPack {
		return e.empty(sb, pack), true
	}
	if swept, ok := e.sweep(); ok {
		return progress{freed: swept.freed}, true
	}
	sb, ok := e.oldest(e.effort.laps >= gentleLaps)
	if !ok || e.effort.laps >= maxLaps {
		return progress{}, false
	}
	runLen := max(h.meta[sb].load().runLen(), 1)
	inUse := max(h.swappable()-h.storage.Free(), 1)
	missed := e.effort.missed
	done := e.empty(sb, freeMemory)
	if e.effort.missed == missed && done.freed == 0 {
		e.effort.laps += float64(runLen) / float64(inUse)
	}
	return done, true
}

// Step 2: put each block to the block owner.

// empty seals sb and puts each of its blocks to the BlockOwner. If blocks are then waiting to be written, the
// superblock is finished by the next writeBatch, and otherwise at once.
func (e *Eviction) empty(sb virtmem.Superblock, goal goal) (done progress) {
	h := e.heap
	if h.storage.Free() < h.spare {
		done.add(e.writeBatch()) // moves need the spare superblocks
	}
	place, ok := e.withdraw(sb, goal == freeMemory)
	if !ok {
		return done
	}
	h.meta[sb].place.Store(0) // out of its queue, so that it is not picked again
	crash.Withdrawn.Pass()
	e.victim = victim{run: h.blocks.Run(sb), place: place, goal: goal, oneBlock: h.blocks.Stack(sb).Blocks() == 1}
	if h.opts.Swap != nil {
		e.victim.budget = h.opts.Swap.BudgetLevel()
	}

	for ref := range h.prefetched(sb) {
		h.opts.Tenant.Evacuate(ref, e) // calls Decide
		if n := len(e.batch.blocks); n == maxBatch || n > 0 && e.batch.bytes >= h.opts.Swap.BatchSize() {
			done.add(e.writeBatch())
		}
	}

	h.hdr.clean.Add(e.victim.clean)
	if goal == freeMemory && e.victim.requeue == 0 {
		// Blocks that are still being filled are not active, so Decide has not seen them. They may keep the superblock.
		e.victim.requeue = place.area()
	}
	if len(e.batch.blocks) == 0 {
		done.add(e.finish(e.victim))
		return done
	}
	e.batch.victims = append(e.batch.victims, e.victim)
	e.batch.superblocks += int(e.victim.run.Len)
	return done
}

// withdraw seals sb and returns its place in its queue. It returns false if sb is Resident, free or withdrawn already.
// A caller that would only choose sb again sets backOff, which gives whoever has it the time to take it out of its queue.
func (e *Eviction) withdraw(sb virtmem.Superblock, backOff bool) (queuePlace, bool) {
	h := e.heap
	if !h.managers.Withdraw(sb) {
		if backOff {
			lock.BackOffOrAbandon(h.peers, e.effort.missed)
			e.effort.missed++
		}
		return 0, false
	}
	place := h.meta[sb].load()
	if place.area() == Resident {
		h.managers.Restore(sb)
		return 0, false
	}
	return place, true
}

// prefetched yields the active blocks of a sealed superblock, with BlockOwner.Prefetch running lookahead blocks ahead.
func (h *Heap) prefetched(sb virtmem.Superblock) iter.Seq[blockstack.Ref] {
	return func(yield func(blockstack.Ref) bool) {
		var queue [lookahead]blockstack.Ref
		n := 0
		for ref := range h.blocks.Active(sb) {
			h.opts.Tenant.Prefetch(ref)
			if n >= lookahead {
				if !yield(queue[n%lookahead]) {
					return
				}
			}
			queue[n%lookahead] = ref
			n++
		}
		for i := max(n-lookahead, 0); i < n; i++ {
			if !yield(queue[i%lookahead]) {
				return
			}
		}
	}
}

// Step 3: decide.

// Decide settles the fate of a block. Only BlockOwner.Evacuate may call it, for the block that it was given.
// If the block is to be written, record is what goes to owner's file. If maySwap is false, it can leave only by eviction.
func (e *Eviction) Decide(ref blockstack.Ref, heat Heat, owner swap.Owner, record swap.Record, maySwap bool) Verdict {
	h, v := e.heap, &e.victim
	from, goal := v.place.area(), v.goal
	tagged, pins, stamp := h.blocks.Inspect(ref)
	e.effort.work += 1 + len(record.Data)/1024

	// A pinned block stays, since it is in use. The exception is a small block in the way of a run: one that is always
	// being read would block the stretch for good, so it moves, and its readers keep the old copy until they unpin.
	if (goal != makeWay || v.oneBlock) && pins > 0 {
		return v.stay(min(from, Main), heat)
	}

	// To free memory, only young blocks and hot ones stay in memory, and a hot one pays one Heat for its turn in Main.
	// Every other goal keeps all the blocks that it can.
	young := goal == freeMemory && e.effort.sparesYoung() && h.young(stamp)
	keep := goal != freeMemory || young
	to, newHeat := from, heat
	if goal == freeMemory && heat >= e.effort.minHeat() {
		keep, to, newHeat = true, Main, heat-1
	}
	if keep && v.oneBlock && goal == freeMemory {
		return v.stay(to, newHeat)
	}
	if keep {
		if moved, ok := e.move(tagged, to, stamp); ok {
			h.NoteExpiry(moved, record.Expiry)
			crash.BlockCopied.Pass()
			return Verdict{Fate: Move, To: moved, Heat: newHeat, From: from}
		}
	}

	// The block is cold, or earlier moves have used up the spare superblocks and it has nowhere to go.
	switch {
	case from == Kept, young, goal == giveBack: // these must not leave memory
		return v.stay(from, heat)
	case keep && v.run.Len > 1 && goal != makeWay: // there is seldom a whole run to spare for it
		return v.stay(to, newHeat)
	case h.opts.Swap == nil || !maySwap:
		return Verdict{Fate: Evict, From: from}
	case !tagged.Is(blockstack.Dirty):
		v.clean++
		return Verdict{Fate: Clean, From: from}
	}
	hot := from == Main || heat > 0
	withinBudget := v.budget == swap.WriteAll || hot && v.budget != swap.WriteNone
	if !withinBudget && !h.opts.Swap.Kept(owner) {
		return Verdict{Fate: Unwritten, From: from}
	}
	record.Hot = record.Hot || hot
	e.batch.blocks = append(e.batch.blocks, outgoing{ref, owner, record})
	e.batch.bytes += len(record.Data)
	return Verdict{Fate: Write, From: from}
}

// stay leaves a block where it is, and notes that the victim is to join the queue of area.
func (v *victim) stay(area Area, heat Heat) Verdict {
	if v.goal != giveBack { // giving memory back must not change the order of eviction
		v.requeue = area
	}
	return Verdict{Fate: Stay, Heat: heat, From: v.place.area()}
}

// move copies a block, whose tags are up to date, into area, and returns the active copy. Nothing else may take the spare superblocks.
func (e *Eviction) move(ref blockstack.Ref, area Area, stamp blockstack.Stamp) (blockstack.Ref, bool) {
	h := e.heap
	old := h.blocks.Bytes(ref)
	m := h.manager(len(old), area)
	moved, ok := h.growFrom(m, len(old), area, stamp, func(n int) (virtmem.Run, bool) {
		run, ok := h.take(area, n, 0)
		if ok && e.victim.goal == giveBack && (e.victim.oneBlock || run.Len > 1) && run.First > e.victim.run.First {
			h.storage.Release(run) // the aim is to move down, but the only gap that is long enough is higher up
			return virtmem.Run{}, false
		}
		e.effort.balance -= int(run.Len)
		return run, ok
	})
	if ok {
		copy(h.blocks.Bytes(moved), old)
		h.blocks.Activate(moved | ref&blockstack.Dirty)
	}
	return moved, ok
}

// Step 4: write.

// writeBatch writes the batch, each owner's blocks together, and finishes the victims that were waiting for it.
func (e *Eviction) writeBatch() (done progress) {
	slices.SortStableFunc(e.batch.blocks, func(a, b outgoing) int { return cmp.Compare(a.owner, b.owner) })
	for rest := e.batch.blocks; len(rest) > 0; {
		n := nextWriteLen(rest, e.heap.opts.Swap.BatchSizeOf(rest[0].owner))
		e.write(rest[:n])
		rest = rest[n:]
	}
	for _, v := range e.batch.victims {
		done.add(e.finish(v))
	}
	e.batch.reset()
	return done
}

// nextWriteLen returns how many of the leading blocks go in one write: those of one owner, until they come to limit
// bytes. A block of limit bytes or more goes alone, since it may be too large for the disk and must not fail the others.
func nextWriteLen(blocks []outgoing, limit int) int {
	n, size := 1, len(blocks[0].record.Data)
	for n < len(blocks) && blocks[n].owner == blocks[0].owner && size < limit && len(blocks[n].record.Data) < limit {
		size += len(blocks[n].record.Data)
		n++
	}
	return n
}

// write writes blocks of one owner, and tells the BlockOwner how each fared, whether or not there is an error.
func (e *Eviction) write(blocks []outgoing) {
	h, size := e.heap, 0
	e.records = e.records[:0]
	for _, o := range blocks {
		e.records = append(e.records, o.record)
		size += len(o.record.Data)
	}
	h.opts.Swap.WriteThen(blocks[0].owner, e.records, swap.Swapping, func(err error) {
		crash.BlocksWritten.Pass()
		h.noteWrite(len(blocks), size, err)
		for i, o := range blocks {
			if i+lookahead < len(blocks) {
				h.opts.Tenant.Prefetch(blocks[i+lookahead].ref)
			}
			h.opts.Tenant.Swapped(o.ref, e.records[i].Loc, err)
		}
	})
}

func (h *Heap) noteWrite(blocks, size int, err error) {
	if err != nil {
		failure := err // a variable of its own, so that only a failure allocates
		h.lastWriteErr.Store(&failure)
		return
	}
	h.lastWriteErr.Store(nil)
	h.hdr.written.Add(int64(blocks))
	h.hdr.writtenBytes.Add(int64(size))
}

func (h *Heap) latestWriteError() error {
	if err := h.lastWriteErr.Load(); err != nil {
		return *err
	}
	return nil
}

// Step 5: finish.

// finish releases a victim if it is empty. Otherwise the victim goes back to its manager and into a queue.
func (e *Eviction) finish(v victim) progress {
	h := e.heap
	// Queue it first, even if it is empty: releasing a superblock reads its area from its place.
	if v.requeue != 0 {
		h.enqueue(v.run, v.requeue)
	} else {
		h.meta[v.run.First].place.Store(uint64(v.place))
	}
	alarm := h.meta[v.run.First].expiry.Time()
	released := h.managers.Restore(v.run.First)
	if !released {
		h.hdr.expiry.Advance(alarm) // a search for alarms may have passed over it meanwhile
		return progress{packFailed: v.goal == pack}
	}
	return progress{freed: e.effort.credit(v.run)}
}
