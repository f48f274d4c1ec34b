package memcache

import (
	"bytes"
	"encoding/base64"

	"github.com/swapcache/swapcache"
	"github.com/swapcache/swapcache/internal/readahead"
)

const (
	// maxAhead is the most keys that a connection reads ahead at once.
	maxAhead = 64
	// aheadBuffer is borrowed for their values. No more keys are added once half of it is spoken for, which leaves room
	// for the last value, and for those that are larger than they are on disk.
	aheadBuffer = 1 << 20
)

// lookahead is a connection's reading ahead. When a get starts, the keys of the gets that have already arrived are
// noted, and those on disk are read together. The commands then run one by one as usual, so that reading ahead changes
// no reply: a guess that turns out wrong only wastes a read.
type lookahead struct {
	reader readahead.Reader // nil if the cache has no disk
	left   int              // how many of the round's keys are still to be fetched
	full   bool             // the round takes no more keys
	buf    []byte           // borrowed while the reader has values

	decoded [maxKeyLen]byte // a key that came in base64
}

// readAhead is called before each fetch. more is the later keys of the same command.
func (c *conn) readAhead(op *fetchOp, more []byte) {
	a := &c.ahead
	if a.reader == nil || op.touch {
		return
	}
	if a.left == 0 && (len(more) > 0 || c.r < c.w) {
		c.endReadAhead()
		a.add(op.key)
		a.addAll(more)
		if c.protocol == Binary {
			a.addPackets(c.unread())
		} else if !c.lineGoesOn() {
			a.addLines(c.unread())
		}
		// It is never worth waiting for a buffer: if all are lent, the disk is busy enough.
		if a.reader.Swapped() > 1 {
			a.buf = c.server.readAheads.take(aheadBuffer, 0)
		}
		if a.buf != nil {
			a.reader.Read(a.buf)
		}
	}
	a.left = max(a.left-1, 0)
}

func (c *conn) endReadAhead() {
	a := &c.ahead
	if a.reader != nil {
		a.reader.Reset()
	}
	if a.buf != nil {
		c.server.readAheads.give(a.buf)
	}
	a.left, a.full, a.buf = 0, false, nil
}

func (a *lookahead) add(key []byte) {
	a.left++
	a.full = a.reader.Add(key) >= aheadBuffer/2 || a.left == maxAhead
}

func (a *lookahead) addAll(keys []byte) {
	for key, rest := nextWord(keys); len(key) > 0 && len(key) <= maxKeyLen && !a.full; key, rest = nextWord(rest) {
		a.add(key)
	}
}

// addLines adds the keys of the whole lines in text, up to the first that is not a get, a gets or an mg that only reads.
func (a *lookahead) addLines(text []byte) {
	for !a.full {
		end := bytes.IndexByte(text, '\n') + 1
		if end == 0 {
			return
		}
		name, args := nextWord(trimEnding(text[:end]))
		switch text = text[end:]; string(name) {
		case "get", "gets":
			a.addAll(args)
		case "mg":
			if reads := a.addMetaGet(args); !reads {
				return
			}
		default:
			return
		}
	}
}

func (a *lookahead) addMetaGet(args []byte) (reads bool) {
	key, flags := nextWord(args)
	if len(key) > maxKeyLen {
		return false
	}
	var encoded bool
	for flag, rest := nextWord(flags); len(flag) > 0; flag, rest = nextWord(rest) {
		if flag[0] == 'T' {
			return false
		}
		encoded = encoded || flag[0] == 'b'
	}
	if encoded {
		n, _ := base64.StdEncoding.Decode(a.decoded[:], key) // a bad key is refused when its command is run
		key = a.decoded[:n]
	}
	a.add(key)
	return true
}

// addPackets adds the keys of the whole packets in input, up to the first that is not a get.
func (a *lookahead) addPackets(input []byte) {
	for !a.full && len(input) >= packetHeaderLen {
		p := parsePacket(input)
		input = input[packetHeaderLen:]
		if !p.framed() || p.command.action != fetchItem || p.flaw() != "" || len(input) < p.keyLen {
			return
		}
		a.add(input[:p.keyLen])
		input = input[p.keyLen:]
	}
}

// takeReadAhead looks the key up among the values that have been read ahead, and reports whether it was there.
func (c *conn) takeReadAhead(key []byte, f *fetched) bool {
	if c.ahead.buf == nil {
		return false
	}
	e, ok := c.ahead.reader.Take(c.work[:headerLen], key)
	if ok {
		f.load(e.Value, swapcache.Version(e.Version))
		f.oldTTL = ttlUntil(e.Expires)
	}
	return ok
}
