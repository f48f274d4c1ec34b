package kv

import (
	"github.com/swapcache/swapcache/internal/engine/index"
)

// condition is what must be true of a key's present entry for a write to go ahead.
type condition uint8

const (
	always       condition = iota // nothing
	sameVersion                   // it has the expected version
	sameRevision                  // it has the expected version and expiry
)

// writeTerms is the conditions under which a write may take effect, and whether it has. The zero value is an
// unconditional write.
type writeTerms struct {
	when        condition
	expect      revision // the zero one stands for an absent key
	watch       *watch   // must be unbroken too, if there is one
	keepVersion bool     // the new entry takes the expected version, not a new one
	// dropsUnreadable lets a conditional write drop a cache's entry that is out of reach on disk, as other writes do.
	dropsUnreadable bool
	role            role // of the new entry
	done            bool // the write has taken effect
}

// lockOldSlot locks the stripe and finds the entry that the write would replace. A write that depends on that entry
// fails if it cannot be read, and any other drops it.
func (terms *writeTerms) lockOldSlot(q *search, key []byte) (index.Place, bool) {
	switch {
	case terms.when == always:
		return q.lockSlotByHash(key)
	case terms.dropsUnreadable:
		return q.lockSlotOrDrop(key)
	}
	return q.lockSlot(key)
}

// allowed reports whether the terms hold for what q has found.
func (terms *writeTerms) allowed(q *search, old index.Place) bool {
	if terms.when == always {
		return true
	}
	if terms.watch != nil && !terms.watch.unbroken() {
		return false
	}
	rev := q.revisionOf(old)
	return rev == terms.expect || terms.when == sameVersion && rev.version == terms.expect.version
}

// version returns the version to write. The stripe must be locked.
func (terms *writeTerms) version(q *search) Version {
	if terms.keepVersion {
		return terms.expect.version
	}
	return Version(q.cursor.Serial()%maxVersion + 1)
}
