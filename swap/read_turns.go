package swap

import (
	"math/bits"
	"runtime"
	"sync/atomic"
	"time"
)

// readTurns lets only so many of this process's readers at the device at once, and the others in the order in which they came.
//
// Without it, a crowd would be served by Go's scheduler. That lets a goroutine make one read after another for as long
// as it keeps its processor, and sends one whose read took a little longer to the back of a queue of thousands.
// A semaphore alone would not help, since few reads are in flight meanwhile. So a reader that finds another
// overtaken also yields, with its turn in hand. In a crowd the turns then run out, and the rest have to get in line.
type readTurns struct {
	held  chan struct{} // a send takes a turn, and a receive gives it back
	given atomic.Uint64 // how many turns ever have been
	hung  atomic.Bool   // none has come back for too long, so there is no point in waiting
	// inFlight has a byte for each of the last eight rounds: how many of its turns are still held.
	inFlight atomic.Uint64
}

// turnsPerRound is how many turns make a round. A reader is overtaken if it is still there two rounds later.
const turnsPerRound = 128

// turn is what a reader adds to inFlight. The zero turn is none.
type turn uint64

func newReadTurns() *readTurns {
	// That is enough to keep a fast device, and every core, busy.
	return &readTurns{held: make(chan struct{}, min(max(32, 4*runtime.GOMAXPROCS(0)), 255))}
}

// take waits for a turn. It fails if no reader at all gets one within the timeout.
func (t *readTurns) take(timeout time.Duration) (turn, bool) {
	select {
	case t.held <- struct{}{}:
	default:
		if t.hung.Load() || !t.wait(timeout) {
			return 0, false
		}
	}
	if t.hung.Load() {
		t.hung.Store(false)
	}
	number := t.given.Add(1)
	shift := int(number / turnsPerRound % 8 * 8)
	mine := turn(1) << shift
	lastTwoRounds := bits.RotateLeft64(0xffff, shift-8)
	overtaking := t.inFlight.Add(uint64(mine))&^lastTwoRounds != 0
	if overtaking || number%turnsPerRound == 0 { // one in each round finds out whether there is a crowd
		runtime.Gosched()
	}
	return mine, true
}

func (t *readTurns) wait(timeout time.Duration) bool {
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for {
		given := t.given.Load()
		select {
		case t.held <- struct{}{}:
			return true
		case <-timer.C:
		}
		if t.given.Load() == given {
			t.hung.Store(true)
			return false
		}
		timer.Reset(timeout)
	}
}

func (t *readTurns) giveBack(mine turn) {
	if mine != 0 {
		t.inFlight.Add(-uint64(mine))
		<-t.held
	}
}
