package memcache

import "strconv"

// retrieve does get, gets, gat and gats. A line of any length is taken, a piece at a time.
func (c *conn) retrieve(r *request) error {
	op := fetchOp{needsData: true, needsUnique: r.verb == gets || r.verb == gats, touch: r.verb == gat || r.verb == gats}
	op.ttl = r.exptime.ttl(c.server.opts.now)
	for keys := r.key; ; {
		failure, err := c.queueItems(&op, keys)
		switch {
		case err != nil:
			return err
		case failure != nil && c.lineGoesOn():
			return replyFor(failure) // the rest of the line must not be taken for a command
		case failure != nil:
			return c.queueLine(replyFor(failure))
		case !c.lineGoesOn():
			return c.queueLine(end)
		}
		if keys, err = c.readLinePiece(); err != nil {
			return err
		} else if !validKeys(keys) {
			return badLine
		}
	}
}

// queueItems queues the items of a list of keys. It stops at the first failure that the client must be told of.
func (c *conn) queueItems(op *fetchOp, keys []byte) (failure, err error) {
	var f fetched
	var hits, misses int // added up here, since the server's counters are contended
	for op.key, keys = nextWord(keys); len(op.key) > 0; op.key, keys = nextWord(keys) {
		c.readAhead(op, keys)
		if err = c.fetch(op, &f); err != nil || f.err != nil {
			break
		}
		if !f.found {
			misses++
			continue
		}
		hits++
		out := append(append(c.out, "VALUE "...), op.key...)
		out = appendNumber(append(out, ' '), uint64(f.flags))
		out = appendNumber(append(out, ' '), uint64(len(f.data)))
		if op.needsUnique {
			out = appendNumber(append(out, ' '), f.unique)
		}
		c.out = append(append(append(out, crlf...), f.data...), crlf...)
	}
	c.server.tallyMany(op.counter(), hits, misses)
	return f.err, err
}

func appendNumber(out []byte, n uint64) []byte { return strconv.AppendUint(out, n, 10) }
