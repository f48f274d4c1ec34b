package memcache

import (
	"bytes"
	"strconv"
	"time"
)

// adjustOp is an increment, which wraps, or a decrement, which stops at zero.
type adjustOp struct {
	key       []byte
	decrement bool
	delta     uint64
	cas       casCheck

	touch bool // the item gets ttl, rather than keeping its expiry
	ttl   time.Duration

	create    bool // an absent key is set to initial, with createTTL
	initial   uint64
	createTTL time.Duration

	needsUnique, needsTTL bool
}

// adjusted is the result of an adjustOp.
type adjusted struct {
	outcome
	number  uint64
	created bool
	oldTTL  time.Duration // if it was asked for
}

func (s *Server) adjust(op *adjustOp) (result adjusted) {
	err := s.update(op.key, func(work []byte, old item) (done bool, err error) {
		result = adjusted{number: op.initial, created: !old.found && op.create}
		w := write{key: op.key, ttl: op.createTTL, over: &old, needsUnique: op.needsUnique}
		switch {
		case result.created:
		case !old.found:
			result.status = statusNotFound
			return true, nil
		case s.conflicts(op.cas, &old):
			result.status = statusExists
			return true, nil
		default:
			n, ok := parseCounter(old.data)
			if !ok {
				return false, notANumber
			}
			result.number, w.ttl, w.keepTTL = op.apply(n), op.ttl, !op.touch
		}
		if op.needsTTL && old.found {
			var same bool
			if result.oldTTL, same, err = s.timeLeft(op.key, &old); !same {
				return false, err
			}
		}
		w.value = encode(strconv.AppendUint(work[:headerLen], result.number, 10), header{flags: old.flags})
		done, result.unique, err = s.put(&w)
		return done, err
	})
	result.err = err
	hits := incrHits
	if op.decrement {
		hits = decrHits
	}
	switch {
	case err != nil || result.status == statusExists:
	case result.created:
		s.count(itemsStored, 1)
	default:
		s.tally(hits, result.status == statusOK)
	}
	return result
}

func (op *adjustOp) apply(n uint64) uint64 {
	if op.decrement {
		return n - min(n, op.delta)
	}
	return n + op.delta
}

// parseCounter reads the number in an item's data. As in memcached, it may have white space around it.
func parseCounter(data []byte) (uint64, bool) {
	word, _ := nextWord(bytes.TrimSpace(data))
	return parseUint(word)
}
