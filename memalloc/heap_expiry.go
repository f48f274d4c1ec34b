package memalloc

import (
	"time"

	"github.com/swapcache/swapcache/internal/base/crash"
	"github.com/swapcache/swapcache/internal/clock"
	"github.com/swapcache/swapcache/virtmem"
)

// sweepTimePerBlock is about what the BlockOwner takes to look one block up, which is mostly a cache miss in its index.
const sweepTimePerBlock = 100 * time.Nanosecond

// sweepBudgets has a budget for each tier, so that neither starves the other. Only the caller of Sweep uses them.
type sweepBudgets struct{ ram, disk clock.SweepBudget }

// Expire frees the expired blocks of one superblock, or the expired records of
// one segment. It returns false if there are none to speak of.
//
// If Sweep has been at work since the last call, it returns true at once: that may have been
// just after the caller found itself short of room, so the caller should look again.
func (h *Heap) Expire() bool {
	e := h.lockAllOrAbandon()
	defer h.unlockAll()
	if swept := h.sweptInBackground.Swap(false); swept {
		return true
	}
	if _, ok := e.sweep(); ok {
		return true
	}
	if h.opts.Swap == nil {
		return false
	}
	_, ok := h.opts.Swap.Sweep()
	return ok
}

// MayExpire reports whether Expire is likely to return true. It takes no lock, so it can miss a sweep that is under way.
func (h *Heap) MayExpire() bool {
	return h.sweptInBackground.Load() || h.clock.Passed(h.hdr.expiry.Time()) || h.opts.Swap != nil && h.opts.Swap.SweepDue()
}

// SweepDue reports whether Sweep may have work to do. It takes no lock, and is for the goroutine that calls Sweep.
func (h *Heap) SweepDue() bool { return h.ramSweepDue() || h.diskSweepDue() }

func (h *Heap) ramSweepDue() bool {
	return h.clock.Passed(h.hdr.expiry.Time()) && h.budgets.ram.Allows(h.clock())
}

func (h *Heap) diskSweepDue() bool {
	return h.opts.Swap != nil && h.opts.Swap.SweepDue() && h.budgets.disk.Allows(h.clock())
}

// Sweep is Expire for one goroutine in the background. It looks over a superblock and a segment, as far as each is due and
// within its budget, and reports whether it did either. The budget is divided among the given number of processes.
func (h *Heap) Sweep(processes int) bool {
	sweptRAM := h.ramSweepDue() && h.sweepRAM(processes)
	sweptDisk := h.diskSweepDue() && h.sweepDisk(processes)
	return sweptRAM || sweptDisk
}

func (h *Heap) sweepRAM(processes int) bool {
	e := h.lockEvictorOrAbandon()
	defer e.unlock()
	swept, ok := e.sweep()
	h.noteSweep(&h.budgets.ram, swept.cost*time.Duration(processes), ok)
	return ok
}

func (h *Heap) sweepDisk(processes int) bool {
	h.lockAllOrAbandon()
	defer h.unlockAll()
	cost, ok := h.opts.Swap.Sweep()
	h.noteSweep(&h.budgets.disk, cost*time.Duration(processes), ok)
	return ok
}

// noteSweep takes the cost of a sweep in the background out of its budget. The caller still holds its eviction lock.
func (h *Heap) noteSweep(budget *clock.SweepBudget, cost time.Duration, swept bool) {
	if swept {
		h.sweptInBackground.Store(true)
	}
	budget.Spend(h.clock(), cost)
}

// sweepResult is what came of sweeping one superblock.
type sweepResult struct {
	freed int           // superblocks gained
	cost  time.Duration // an estimate of the time spent on blocks that had not expired
}

// sweep has the BlockOwner look over one superblock that is due to hold expired blocks. It returns false if there is none.
func (e *Eviction) sweep() (sweepResult, bool) {
	h := e.heap
	i, ok := e.agenda.Next(h.clock, &h.hdr.expiry, len(h.meta), func(i int) *clock.Alarm {
		if h.meta[i].load() == 0 {
			return nil // it is out of its queue, and would hide the others. If it comes back, so does its alarm
		}
		return &h.meta[i].expiry
	})
	if !ok {
		return sweepResult{}, false
	}
	sb := virtmem.Superblock(i)
	if h.meta[sb].load().area() == Resident {
		// Its blocks are never swept, and as the earliest alarm it would hide all the others.
		h.meta[sb].expiry.Clear()
		return sweepResult{}, true
	}
	if _, ok := e.withdraw(sb, true); !ok {
		return sweepResult{}, true
	}
	*e.sweeping = sb + 1
	h.meta[sb].expiry.Clear()
	crash.Sweeping.Pass()
	stack := h.blocks.Stack(sb)
	before := stack.Used()
	e.forecast.Reset(h.clock())
	for ref := range h.prefetched(sb) {
		e.forecast.Add(h.opts.Tenant.Expire(ref), 1)
	}
	after := stack.Used()

	// Set the next sweep for when 1/8 of the blocks will have expired. The lag is worked out as if every superblock in
	// use were like this one, so that all the sweeps together keep to their share of the time.
	inUse := h.storage.Len() - h.storage.Free()
	e.forecast.SetLag(clock.SweepLag(time.Duration(after) * time.Duration(inUse) * sweepTimePerBlock))
	h.setAlarm(sb, e.forecast.When(int64(stack.Blocks()/8)))
	*e.sweeping = 0
	run := h.blocks.Run(sb)
	released := h.managers.Restore(sb)
	result := sweepResult{cost: clock.SweepCost(int64(before), int64(before-after), sweepTimePerBlock)}
	if released {
		result.freed = e.effort.credit(run)
	}
	return result, true
}
