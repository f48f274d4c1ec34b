package kv

import (
	"time"

	"github.com/swapcache/swapcache/swap"
)

// Info describes an entry without its value.
type Info struct {
	Size    int64     // of the value, in bytes
	Expires time.Time // zero if it never does
	Version Version
}

// Stat describes the key's entry, or returns ErrNotFound. Of a swapped entry it reads only the key.
// It is no use of the entry: it neither keeps it from being evicted, nor counts as a hit or a miss.
func (k *Kind) Stat(key []byte) (info Info, err error) {
	err = k.store.callWithRetry(func() error {
		if err := checkKey(key); err != nil {
			return err
		}
		q := k.search(k.store.hash(key))
		size, rev, found := q.peek(key)
		if !found || k.store.now.Passed(rev.expiry) {
			return q.missError()
		}
		info = Info{Size: size, Version: rev.version}
		if rev.expiry != swap.Never {
			info.Expires = k.store.storage.Clock().Wall(rev.expiry)
		}
		return nil
	})
	return info, err
}

// peek returns the length and the revision of the key's value, expired or not.
func (q *search) peek(key []byte) (size int64, rev revision, found bool) {
	s := q.kind.store
	for {
		place, ok := q.lockCandidate(key)
		if !ok {
			q.unlock()
			return 0, revision{}, false
		}
		if !place.OnDisk() {
			e := s.entryAt(place.Ref())
			size, rev = int64(e.lengthWord().valueLen()), e.revision()
			if o, large := s.objectAt(place, q.hash); large {
				size = o.size
			}
			q.unlock()
			return size, rev, true
		}
		ticket := s.disk.Ticket(place.Loc())
		q.unlock()
		var r swap.Reader
		if head, ok := q.openRecord(&r, ticket, key, headLen(len(key), 0)); ok {
			size, rev = int64(head.lengthWord().valueLen()), head.revision()
			r.Close()
			return size, rev, true
		}
	}
}
