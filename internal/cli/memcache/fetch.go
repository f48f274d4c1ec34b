package memcache

import (
	"errors"
	"time"

	"github.com/swapcache/swapcache"
)

// fetchOp is any command that reads an item: a get, a get-and-touch, a touch that replies with the item's flags, or mg.
type fetchOp struct {
	key                              []byte
	needsData, needsUnique, needsTTL bool

	touch bool // the item gets ttl
	ttl   time.Duration

	// The rest is stale-while-revalidate, in which one client wins the task of fetching a new value.
	mayWin    bool // for a stale item, or for the reasons below
	create    bool // an absent key gets an empty item with createTTL, which this client wins
	createTTL time.Duration
	winBelow  time.Duration // an item with less time left is won; zero for none
	// touchFirst says that winBelow is compared with the new TTL, and not the old.
	touchFirst bool
}

func (op *fetchOp) writes() bool { return op.touch || op.create }

// counter returns the counter of the operation's hits.
func (op *fetchOp) counter() counter {
	if op.touch {
		return touchHits
	}
	return getHits
}

// fetched is the result of a fetchOp.
type fetched struct {
	item                  // as it was read. Its data is good until the connection next writes, or the command ends
	unique  uint64        // if it was asked for
	oldTTL  time.Duration // likewise
	created bool
	wins    bool
	err     error // a failure to tell the client of, instead of the rest
}

// fetch runs op. Unless it fails, it leaves room in the output buffer for the reply, with the data if that is needed.
// The caller counts the hit or the miss.
func (c *conn) fetch(op *fetchOp, f *fetched) error {
	if len(c.out) > batchBuffer-ownBuffer { // rather than read an item, and then find no room for it
		if err := c.send(); err != nil {
			return err
		}
	}
	versioned, whole := op.needsUnique || op.needsTTL || op.winBelow > 0, op.needsData
	for {
		var current bool
		current, f.err = c.read(op, f, versioned, whole)
		if f.err != nil {
			return nil //nolint:nilerr // the client is told, and the connection goes on
		}
		need, possible := maxReplyLine, true
		if whole && f.unread > 0 {
			need, possible = c.server.roomToReadWhole(MaxHeader + f.size())
		} else if op.needsData {
			need += len(f.data)
		}
		switch {
		case !current:
		case !possible && op.needsData:
			f.err = noRoomToAnswer
			return nil
		case !possible: // a win would store the item again
			op.mayWin, whole = false, false
		case !c.makeRoom(need): // waiting gives up the workspace, so the item has to be read again
			if ok, err := c.awaitRoom(need); !ok {
				f.err = noRoomToAnswer
				return err
			}
		case f.unread > 0 && (whole || f.wins):
			whole = true
		case f.wins && f.version == 0:
			versioned = true
		case !f.wins && !op.writes():
			return nil
		default:
			var done bool
			done, f.err = c.server.writeFetched(op, f, c.work)
			if done || f.err != nil {
				return nil //nolint:nilerr // likewise
			}
		}
	}
}

// read does the part of op that changes nothing. It returns false if the item changed while it was being read.
// Unless whole, it reads no more of the data than fits in the workspace.
func (c *conn) read(op *fetchOp, f *fetched, versioned, whole bool) (current bool, err error) {
	s := c.server
	if err := s.flusher.finishDue(); err != nil {
		return false, err
	}
	if c.work == nil {
		if c.work, err = s.takeWorkspace(); err != nil {
			return false, err
		}
	}
	f.oldTTL, f.created, f.wins = 0, false, false
	room := func(size int64) []byte {
		if whole {
			return c.roomInReply(size)
		}
		return c.work
	}
	readAhead := c.takeReadAhead(op.key, f)
	switch {
	case readAhead:
	case op.writes():
		err = s.lookUpToWrite(&f.item, c.work, op.key, room)
	default:
		err = s.lookUpToRead(&f.item, c.work, op.key, versioned, room)
	}
	if err != nil || !f.found {
		return true, err
	}
	if !readAhead && (op.needsTTL || op.winBelow > 0) {
		if f.oldTTL, current, err = s.timeLeft(op.key, &f.item); !current {
			return false, err
		}
	}
	f.unique, f.wins = s.unique(f.uniqueVersion()), op.mayWin && op.wins(f)
	return true, nil
}

func (op *fetchOp) wins(f *fetched) bool {
	left := f.oldTTL
	if op.touchFirst {
		left = op.ttl
	}
	return f.marks&won == 0 && (f.marks&stale != 0 || left != 0 && left < op.winBelow)
}

// writeFetched does the part of op that changes the item, and reports whether the key still held what was read.
func (s *Server) writeFetched(op *fetchOp, f *fetched, work []byte) (done bool, err error) {
	w := write{key: op.key, ttl: op.ttl, over: &f.item}
	switch {
	case !f.found && op.create:
		w.value, w.ttl, w.needsUnique = encode(work[:headerLen], header{marks: won}), op.createTTL, op.needsUnique
		if done, f.unique, err = s.put(&w); done {
			f.found, f.created, f.wins = true, true, true
			s.count(itemsStored, 1)
		}
		return done, err
	case !f.found, !f.wins && !op.touch:
		return true, nil
	case f.wins:
		w.value, w.keepTTL = encode(f.block, header{f.flags, f.marks | won, f.uniqueVersion()}), !op.touch
	case op.ttl != past:
		if found, err := s.extend(op.key, op.ttl); !found {
			return false, err
		}
		_, same, err := s.timeLeft(op.key, &f.item)
		return same, err
	}
	done, _, err = s.put(&w)
	return done, err
}

// touch gives a key a new TTL without reading its item.
func (s *Server) touch(key []byte, ttl time.Duration) (result outcome) {
	var found bool
	if ttl == past {
		result.err = s.update(key, func(_ []byte, old item) (bool, error) {
			found = old.found
			return s.cache.CompareAndDelete(key, old.version)
		})
	} else if result.err = s.flusher.finishDue(); result.err == nil {
		found, result.err = s.extend(key, ttl)
	}
	if result.err == nil {
		s.tally(touchHits, found)
	}
	if !found {
		result.status = statusNotFound
	}
	return result
}

// extend gives a key a TTL that is not past, and reports whether the key was there. Its version stays.
func (s *Server) extend(key []byte, ttl time.Duration) (found bool, err error) {
	err = s.cache.Touch(key, ttl)
	if errors.Is(err, swapcache.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}
