package memcache

import "time"

// status is how an operation ended. Each protocol has its own words for these.
type status uint8

const (
	statusOK        status = iota
	statusNotStored        // the key was there for an add, or was not for a replace, an append or a prepend
	statusExists           // the cas unique did not match
	statusNotFound
)

// outcome is the result of an operation that writes.
type outcome struct {
	status status
	unique uint64 // of the new value, if it was asked for
	err    error  // a failure to tell the client of, instead of the rest
}

type storeMode uint8

const (
	modeSet storeMode = iota
	modeAdd
	modeReplace
	modeAppend
	modePrepend
)

// storeOp is any storage command.
type storeOp struct {
	key   []byte
	mode  storeMode
	flags uint32
	ttl   time.Duration
	cas   casCheck // an add ignores it
	// staleOnConflict lets a set or a replace go ahead though its unique is out of date. The item is then marked stale.
	staleOnConflict bool
	needsUnique     bool
}

func (op *storeOp) unconditional() bool { return op.mode == modeSet && !op.cas.wanted }
func (op *storeOp) concatenates() bool  { return op.mode == modeAppend || op.mode == modePrepend }

// store reads a storage command's n bytes of data, and the ending that must follow them, and runs the command.
// op.key must not lie in the input buffer.
func (c *conn) store(op *storeOp, n int, ending string) (outcome, error) {
	s := c.server
	if n > s.opts.MaxItem {
		s.count(oversized, 1)
		c.unwanted = int64(n + len(ending))
		return s.failed(op, tooLarge), nil
	}
	block, err := c.readBlock(n + len(ending))
	if err != nil {
		return outcome{}, err
	} else if block == nil {
		s.count(starved, 1)
		c.unwanted = int64(n + len(ending))
		return s.failed(op, noRoomToStore), nil
	}
	s.count(sets, 1)
	if string(block[headerLen+n:]) != ending {
		return outcome{err: badChunk}, nil
	}
	result := s.store(op, block[:headerLen+n])
	if result.err != nil {
		return s.failed(op, result.err), nil //nolint:nilerr // the client is told, and the connection goes on
	}
	s.countStore(op, result.status)
	return result, nil
}

// failed removes the value that a set was to replace, so that it is not served stale.
func (s *Server) failed(op *storeOp, err error) outcome {
	if op.unconditional() {
		_ = s.cache.Delete(op.key) // the client is told of the first failure
	}
	return outcome{err: err}
}

func (s *Server) countStore(op *storeOp, result status) {
	if result == statusOK {
		s.count(itemsStored, 1)
	}
	switch {
	case !op.cas.wanted || op.mode == modeAdd || op.concatenates():
	case result == statusExists:
		s.count(casConflicts, 1)
	default:
		s.tally(casHits, result == statusOK)
	}
}

// store stores the data that follows headerLen spare bytes in block.
func (s *Server) store(op *storeOp, block []byte) (result outcome) {
	if result.err = s.flusher.finishDue(); result.err != nil {
		return result
	}
	if op.unconditional() {
		w := write{key: op.key, value: encode(block, header{flags: op.flags}), ttl: op.ttl, needsUnique: op.needsUnique}
		_, result.unique, result.err = s.put(&w)
		return result
	}
	result.err = s.update(op.key, func(work []byte, old item) (done bool, err error) {
		result.status = s.mayStore(op, &old, len(block)-headerLen)
		if result.status != statusOK {
			return true, nil
		}
		w := write{key: op.key, ttl: op.ttl, over: &old, needsUnique: op.needsUnique}
		switch {
		case op.concatenates():
			w.value, w.keepTTL = encode(concatenate(work, old.data, block[headerLen:], op.mode), header{flags: old.flags}), true
		case op.mode != modeAdd && s.conflicts(op.cas, &old):
			w.value, w.keepTTL = encode(block, header{flags: op.flags, marks: stale | old.marks&won}), true
		default:
			w.value = encode(block, header{flags: op.flags})
		}
		done, result.unique, err = s.put(&w)
		return done, err
	})
	return result
}

// mayStore judges a conditional storage command, which has n bytes of data, against what its key holds.
func (s *Server) mayStore(op *storeOp, old *item, n int) status {
	switch {
	case op.mode == modeAdd && old.found:
		return statusNotStored
	case op.mode == modeAdd:
		return statusOK
	case !old.found && op.cas.wanted && !op.concatenates():
		return statusNotFound
	case !old.found:
		return statusNotStored
	case s.conflicts(op.cas, old) && (op.concatenates() || !op.staleOnConflict):
		return statusExists
	case op.concatenates() && old.size()+int64(n) > int64(s.opts.MaxItem):
		return statusNotStored
	}
	return statusOK
}

// concatenate returns a block in work with the old data, which lies in work too, and the new data after or before it.
func concatenate(work, old, data []byte, mode storeMode) []byte {
	block := work[:headerLen+len(old)+len(data)]
	oldAt, newAt := headerLen, headerLen+len(old)
	if mode == modePrepend {
		oldAt, newAt = headerLen+len(data), headerLen
	}
	copy(block[oldAt:], old)
	copy(block[newAt:], data)
	return block
}

// update is a compare-and-swap loop: it reads the key's item into work and calls try, until try has finished or
// failed.
func (s *Server) update(key []byte, try func(work []byte, old item) (finished bool, err error)) error {
	if err := s.flusher.finishDue(); err != nil {
		return err
	}
	work, err := s.takeWorkspace()
	if err != nil {
		return err
	}
	defer s.workspace.give(work)
	for finished := false; !finished && err == nil; {
		var old item
		err = s.lookUpToWrite(&old, work, key, func(int64) []byte { return work })
		if err == nil {
			finished, err = try(work, old)
		}
	}
	return err
}
