package kv

import (
	"fmt"
	"slices"
	"time"

	"github.com/swapcache/swapcache/swap"
)

// StartStats says what the store found in Dir when it was made.
type StartStats struct {
	After   Ending        // how the last store there ended
	Entries int64         // that came back
	Dropped int64         // that were known to be there, but were damaged or did not fit
	Scanned bool          // the records or their summaries were read, for want of a saved index
	Took    time.Duration // all of Open
}

// Ending is how the last store in a directory ended.
type Ending uint8

// The endings.
const (
	Nothing  = Ending(swap.Empty)    // there was none, or it or this one is Scratch
	Closed   = Ending(swap.Closed)   // by Close or Shutdown
	Killed   = Ending(swap.Killed)   // or by a power cut, if it was durable. What had reached the disk is back
	Unproven = Ending(swap.Unproven) // by a power cut, say. No entry could be proved current, so none is back
)

var endings = []string{Nothing: "nothing", Closed: "closed", Killed: "killed", Unproven: "unproven"}

func (e Ending) String() string { return endings[min(e, Unproven)] }

// MarshalText returns the String.
func (e Ending) MarshalText() ([]byte, error) { return []byte(e.String()), nil }

// UnmarshalText undoes MarshalText.
func (e *Ending) UnmarshalText(text []byte) error {
	i := slices.Index(endings, string(text))
	if i < 0 {
		return fmt.Errorf("swapcache: %q is not an Ending", text)
	}
	*e = Ending(i)
	return nil
}
