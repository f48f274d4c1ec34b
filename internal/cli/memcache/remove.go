package memcache

import "time"

// removeOp deletes an item, or invalidates it.
type removeOp struct {
	key []byte
	cas casCheck

	invalidate bool // the item stays, marked stale and with a new unique, and can be won again
	touch      bool // an invalidated item gets ttl, rather than keeping its expiry
	ttl        time.Duration
}

func (s *Server) remove(op *removeOp) (result outcome) {
	result.err = s.update(op.key, func(_ []byte, old item) (done bool, err error) {
		w := write{key: op.key, ttl: past, over: &old}
		result.status = statusOK
		switch {
		case !old.found:
			result.status = statusNotFound
			if old.version == 0 {
				return true, nil
			}
		case s.conflicts(op.cas, &old):
			result.status = statusExists
			return true, nil
		case op.invalidate && old.unread == 0: // one that is too long to store again is deleted
			w.value, w.ttl, w.keepTTL = encode(old.block, header{flags: old.flags, marks: stale}), op.ttl, !op.touch
		}
		done, _, err = s.put(&w)
		return done, err
	})
	switch {
	case result.err == nil:
		s.tally(deleteHits, result.status == statusOK)
	case !op.cas.wanted:
		_ = s.cache.Delete(op.key) // whatever failed, the old value must not be served as fresh
	}
	return result
}
