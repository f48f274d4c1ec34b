package memcache

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/swapcache/swapcache"
)

// runMeta runs a meta command. Its q flag hides only the usual reply, and never an error.
func (c *conn) runMeta(r *request) error {
	if r.verb == metaNoOp {
		return c.queueLine("MN")
	}
	var m metaRequest
	if refusal := m.parse(r.verb, r.key, r.args, &c.key); refusal != "" {
		return c.refuse(r, refusal)
	}
	switch r.verb {
	case metaGet:
		return c.metaGet(&m)
	case metaSet:
		return c.metaSet(&m, r.dataLen)
	case metaDelete:
		return c.metaDelete(&m)
	case metaAdjust:
		return c.metaAdjust(&m)
	default:
		return c.metaDebug(&m)
	}
}

func (c *conn) metaGet(m *metaRequest) error {
	s := c.server
	op := fetchOp{
		key: m.key, needsData: m.has('v'), needsUnique: m.has('c'), needsTTL: m.has('t'),
		touch: m.has('T'), ttl: m.ttl.ttl(s.opts.now), create: m.has('N'), createTTL: m.ttlIfCreated().ttl(s.opts.now),
		mayWin: true, winBelow: max(m.winBelow.ttl(s.opts.now), 0), touchFirst: m.before('T', 'R'),
	}
	c.readAhead(&op, nil)
	var f fetched
	if err := c.fetch(&op, &f); err != nil {
		return err
	} else if f.err != nil {
		return c.queueLine(replyFor(f.err))
	}
	s.tally(op.counter(), f.found)
	if !f.found {
		if !m.has('q') {
			c.out = append(c.appendMetaFlags(append(c.out, "EN"...), m, &metaFacts{}), crlf...)
		}
		return nil
	}
	facts := metaFacts{hasUnique: true, unique: f.unique, hasTTL: true, oldTTL: f.oldTTL, created: f.created, item: &f.item}
	out := c.appendMetaFlags(appendValueCode(c.out, m, f.data), m, &facts)
	if f.marks&won != 0 {
		out = append(out, " Z"...)
	}
	if f.marks&stale != 0 {
		out = append(out, " X"...)
	}
	if f.wins {
		out = append(out, " W"...)
	}
	c.out = appendValue(out, m, f.data)
	return nil
}

func (c *conn) metaSet(m *metaRequest, dataLen int) error {
	op := storeOp{
		key: m.key, mode: metaStoreModes[m.mode], flags: m.clientFlags, ttl: m.ttl.ttl(c.server.opts.now),
		cas: casCheck{m.has('C'), m.cas}, staleOnConflict: m.has('I') && m.cas != 0, needsUnique: m.has('c') && !m.has('q'),
	}
	if op.concatenates() {
		op.cas = casUnlessZero(m.cas)
	}
	result, err := c.store(&op, dataLen, crlf)
	if err != nil {
		return err
	}
	return c.answerMeta(m, result, &metaFacts{hasUnique: true, unique: result.unique})
}

func (c *conn) metaDelete(m *metaRequest) error {
	s := c.server
	op := removeOp{key: m.key, cas: casCheck{m.has('C'), m.cas}, invalidate: m.has('I'), touch: m.has('T'), ttl: m.ttl.ttl(s.opts.now)}
	return c.answerMeta(m, s.remove(&op), &metaFacts{})
}

func (c *conn) metaAdjust(m *metaRequest) error {
	s := c.server
	result := s.adjust(&adjustOp{
		key: m.key, decrement: m.mode == 'D' || m.mode == '-', delta: m.delta, cas: casUnlessZero(m.cas),
		touch: m.has('T'), ttl: m.ttl.ttl(s.opts.now), create: m.has('N'), initial: m.initial, createTTL: m.ttlIfCreated().ttl(s.opts.now),
		needsUnique: m.has('c'), needsTTL: m.has('t'),
	})
	// As in memcached, q hides the reply even if it has a value, but not if the item was created.
	if result.err != nil || result.status != statusOK || m.has('q') && !result.created {
		return c.answerMeta(m, result.outcome, &metaFacts{})
	}
	if err := c.reserve(maxReplyLine); err != nil {
		return err
	}
	var digits [20]byte
	number := appendNumber(digits[:0], result.number)
	facts := metaFacts{hasUnique: true, unique: result.unique, hasTTL: true, oldTTL: result.oldTTL, created: result.created}
	c.out = appendValue(c.appendMetaFlags(appendValueCode(c.out, m, number), m, &facts), m, number)
	return nil
}

// metaDebug describes an item, without counting as a read of it.
func (c *conn) metaDebug(m *metaRequest) error {
	s := c.server
	s.count(metaDebugs, 1)
	if err := s.flusher.finishDue(); err != nil {
		return c.queueLine(replyFor(err))
	}
	info, err := s.cache.Stat(m.key)
	if errors.Is(err, swapcache.ErrNotFound) {
		return c.queueLine("EN")
	} else if err != nil {
		return c.queueLine(replyFor(err))
	}
	return c.queueLine(reply(fmt.Sprintf("ME %s exp=%d %s", m.appendKey(nil), ttlSeconds(ttlUntil(info.Expires)), s.describe(m.key, info))))
}

var metaStatuses = [...]string{statusOK: "HD", statusNotStored: "NS", statusExists: "EX", statusNotFound: "NF"}

// answerMeta queues the reply for an outcome that has no value.
func (c *conn) answerMeta(m *metaRequest, result outcome, facts *metaFacts) error {
	switch {
	case result.err != nil:
		return c.queueLine(replyFor(result.err))
	case result.status == statusOK && m.has('q'):
		return nil
	}
	if err := c.reserve(maxReplyLine); err != nil {
		return err
	}
	c.out = append(c.appendMetaFlags(append(c.out, metaStatuses[result.status]...), m, facts), crlf...)
	return nil
}

// appendValueCode starts a reply that has the data if the request asked for it, and appendValue ends it.
func appendValueCode(out []byte, m *metaRequest, data []byte) []byte {
	if !m.has('v') {
		return append(out, "HD"...)
	}
	return appendNumber(append(out, "VA "...), uint64(len(data)))
}

func appendValue(out []byte, m *metaRequest, data []byte) []byte {
	if m.has('v') {
		out = append(append(out, crlf...), data...)
	}
	return append(out, crlf...)
}

// metaFacts is what a reply can tell. A flag that asks for anything else is left out of it.
type metaFacts struct {
	item              *item
	hasUnique, hasTTL bool
	unique            uint64
	oldTTL            time.Duration // from before the command
	created           bool
}

// appendMetaFlags answers the request's flags in their order. So a t tells the TTL as the flags before it left it.
func (c *conn) appendMetaFlags(out []byte, m *metaRequest, facts *metaFacts) []byte {
	ttl := facts.oldTTL
	for _, flag := range m.order[:m.count] {
		switch {
		case flag == 'T':
			ttl = m.ttl.ttl(c.server.opts.now)
		case flag == 'N' && facts.created:
			ttl = m.createTTL.ttl(c.server.opts.now)
		case flag == 'O':
			out = append(append(out, " O"...), m.opaque[:m.opaqueLen]...)
		case flag == 'k' && m.has('b'):
			out = append(m.appendKey(append(out, " k"...)), " b"...)
		case flag == 'k':
			out = m.appendKey(append(out, " k"...))
		case flag == 'c' && facts.hasUnique:
			out = appendNumber(append(out, " c"...), facts.unique)
		case flag == 't' && facts.hasTTL:
			out = strconv.AppendInt(append(out, " t"...), ttlSeconds(ttl), 10)
		case flag == 'f' && facts.item != nil:
			out = appendNumber(append(out, " f"...), uint64(facts.item.flags))
		case flag == 's' && facts.item != nil:
			out = appendNumber(append(out, " s"...), uint64(facts.item.size()))
		}
	}
	return out
}

// appendKey appends the key in the form in which it was sent.
func (m *metaRequest) appendKey(out []byte) []byte {
	if m.has('b') {
		return base64.StdEncoding.AppendEncode(out, m.key)
	}
	return append(out, m.key...)
}
