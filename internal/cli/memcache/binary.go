package memcache

import (
	"encoding/binary"
	"errors"
	"io"
	"math"
	"strings"
)

// nextBinary reads one packet of the binary protocol, and runs it.
func (c *conn) nextBinary() error {
	if err := c.fill(packetHeaderLen); err != nil {
		return err
	}
	p := parsePacket(c.unread())
	c.r += packetHeaderLen
	action := p.command.action
	switch flaw := p.flaw(); {
	case !p.framed():
		return errors.Join(c.queueError(&p, codeInvalid, "Invalid arguments: a bad magic, or a body shorter than its key and extras"), io.EOF)
	case !c.loggedIn && action != listMechanisms && action != authenticate && action != hangUp:
		// Hang up, as memcached does. A client that sends quiet commands might not look for this reply.
		return errors.Join(c.queueError(&p, codeNotLoggedIn, "Auth failure."), io.EOF)
	case action == noAction:
		c.unwanted = int64(p.extrasLen + p.keyLen)
		return c.refusePacket(&p, codeUnknownCommand, "Unknown command")
	case flaw != "":
		c.unwanted = int64(p.extrasLen + p.keyLen)
		return c.refusePacket(&p, codeInvalid, "Invalid arguments: "+flaw)
	}
	if err := c.fill(p.extrasLen + p.keyLen); err != nil {
		return err
	}
	copy(p.extras[:], c.unread()[:p.extrasLen])
	p.key = append(c.key[:0], c.unread()[p.extrasLen:][:p.keyLen]...)
	c.r += p.extrasLen + p.keyLen
	return c.runPacket(&p)
}

func (c *conn) runPacket(p *packet) error {
	switch s := c.server; p.command.action {
	case fetchItem, fetchAndTouch, touchItem:
		return c.fetchByPacket(p)
	case storeItem:
		return c.storeByPacket(p)
	case removeItem:
		return c.answerPacket(p, s.remove(&removeOp{key: p.key, cas: casUnlessZero(p.cas)}), nil)
	case increment, decrement:
		return c.adjustByPacket(p)
	case flushItems:
		return c.answerPacket(p, outcome{err: s.flushAll(p.exptimeAt(0))}, nil)
	case listStats:
		return c.statsByPacket(p)
	case tellVersion:
		return c.answerPacket(p, outcome{}, []byte(Version))
	case hangUp:
		return errors.Join(c.answerPacket(p, outcome{}, nil), io.EOF)
	case listMechanisms, authenticate:
		return c.logInBySASL(p)
	default:
		return c.answerPacket(p, outcome{}, nil)
	}
}

func (c *conn) fetchByPacket(p *packet) error {
	s, action := c.server, p.command.action
	op := fetchOp{key: p.key, needsData: action != touchItem, needsUnique: true, touch: action != fetchItem, ttl: p.exptimeAt(0).ttl(s.opts.now)}
	c.readAhead(&op, nil)
	var f fetched
	if err := c.fetch(&op, &f); err != nil {
		return err
	} else if f.err != nil {
		return c.answerPacket(p, outcome{err: f.err}, nil)
	}
	s.tally(op.counter(), f.found)
	var flags [4]byte
	var r response
	if p.command.echoesKey {
		r.key = p.key
	}
	switch {
	case f.found:
		r.extras, r.unique = binary.BigEndian.AppendUint32(flags[:0], f.flags), f.unique
		if op.needsData {
			r.value = f.data
		}
	case p.command.quiet:
		return nil
	case p.command.echoesKey:
		r.code = codeNotFound
	default:
		return c.answerPacket(p, outcome{status: statusNotFound}, nil)
	}
	c.out = r.appendTo(c.out, p)
	return nil
}

func (c *conn) storeByPacket(p *packet) error {
	op := storeOp{
		key: p.key, mode: p.command.mode, flags: p.uint32At(0), ttl: p.exptimeAt(4).ttl(c.server.opts.now),
		cas: casUnlessZero(p.cas), needsUnique: !p.command.quiet,
	}
	if op.cas.wanted && op.mode == modeAdd {
		op.mode = modeSet // as in memcached, a unique makes any of set, add and replace a cas
	}
	n := min(p.valueLen, math.MaxInt32) // which is over any MaxItem, and fits an int everywhere
	result, err := c.store(&op, int(n), "")
	if err != nil {
		return err
	}
	c.unwanted += p.valueLen - n
	switch {
	case result.status != statusNotStored:
	case op.mode == modeAdd:
		result.status = statusExists
	case op.mode == modeReplace:
		result.status = statusNotFound
	}
	return c.answerPacket(p, result, nil)
}

func (c *conn) adjustByPacket(p *packet) error {
	const doNotCreate = math.MaxUint32 // in place of the expiry
	s, expiry := c.server, p.exptimeAt(16)
	result := s.adjust(&adjustOp{
		key: p.key, decrement: p.command.action == decrement, delta: p.uint64At(0), cas: casUnlessZero(p.cas),
		create: expiry != doNotCreate, initial: p.uint64At(8), createTTL: expiry.ttl(s.opts.now), needsUnique: !p.command.quiet,
	})
	var number [8]byte
	return c.answerPacket(p, result.outcome, binary.BigEndian.AppendUint64(number[:0], result.number))
}

// statsByPacket sends a packet for each statistic, and then an empty one.
func (c *conn) statsByPacket(p *packet) error {
	var list statList
	var err error
	if group := string(p.key); group == "reset" {
		c.server.resetStats()
	} else {
		list, err = c.server.stats(group)
	}
	if errors.Is(err, badCommand) {
		return c.answerPacket(p, outcome{status: statusNotFound}, nil)
	}
	for _, stat := range list {
		if err := c.queuePacket(p, response{key: []byte(stat.name), value: []byte(stat.value)}); err != nil {
			return err
		}
	}
	return c.answerPacket(p, outcome{err: err}, nil)
}

// code is a response's status.
type code uint16

const (
	codeNotFound       code = 0x01
	codeExists         code = 0x02
	codeTooLarge       code = 0x03
	codeInvalid        code = 0x04
	codeNotStored      code = 0x05
	codeNotANumber     code = 0x06
	codeNotLoggedIn    code = 0x20
	codeUnknownCommand code = 0x81
	codeOutOfMemory    code = 0x82
	codeNotSupported   code = 0x83
	codeInternalError  code = 0x84
)

// answerPacket queues the response for an outcome, with the value if it succeeded. The messages are memcached's.
func (c *conn) answerPacket(p *packet, result outcome, value []byte) error {
	switch {
	case result.err != nil:
		return c.queueFailure(p, replyFor(result.err))
	case result.status == statusNotFound:
		return c.queueError(p, codeNotFound, "Not found")
	case result.status == statusExists:
		return c.queueError(p, codeExists, "Data exists for key.")
	case result.status == statusNotStored:
		return c.queueError(p, codeNotStored, "Not stored.")
	case p.command.quiet:
		return nil
	}
	return c.queuePacket(p, response{unique: result.unique, value: value})
}

// queueFailure queues the response that stands for an error of the text protocol.
func (c *conn) queueFailure(p *packet, failure reply) error {
	_, message, _ := strings.Cut(string(failure), " ")
	switch failure {
	case tooLarge:
		return c.queueError(p, codeTooLarge, "Too large.")
	case notANumber:
		return c.queueError(p, codeNotANumber, "Non-numeric server-side value for incr or decr")
	case noRoomToStore, noRoomToAnswer:
		return c.queueError(p, codeOutOfMemory, message)
	case noFlushAll:
		return c.queueError(p, codeNotLoggedIn, message)
	}
	return c.queueError(p, codeInternalError, message)
}

// refusePacket answers a packet that will not be run, and has its value skipped.
func (c *conn) refusePacket(p *packet, why code, message string) error {
	c.unwanted += p.valueLen
	return c.queueError(p, why, message)
}

func (c *conn) queueError(p *packet, why code, message string) error {
	return c.queuePacket(p, response{code: why, value: []byte(message[:min(len(message), maxLine)])})
}

// response is a packet to a client.
type response struct {
	code               code
	unique             uint64
	extras, key, value []byte
}

func (r *response) bodyLen() int { return len(r.extras) + len(r.key) + len(r.value) }

// queuePacket queues a response that fits in the connection's own buffer.
func (c *conn) queuePacket(p *packet, r response) error {
	if err := c.reserve(packetHeaderLen + r.bodyLen()); err != nil {
		return err
	}
	c.out = r.appendTo(c.out, p)
	return nil
}

func (r *response) appendTo(out []byte, request *packet) []byte {
	out = binary.BigEndian.AppendUint16(append(out, binaryResponse, request.opcode), uint16(len(r.key)))
	out = binary.BigEndian.AppendUint16(append(out, byte(len(r.extras)), 0), uint16(r.code))
	out = binary.BigEndian.AppendUint32(out, uint32(r.bodyLen()))
	out = binary.BigEndian.AppendUint32(out, request.opaque)
	out = binary.BigEndian.AppendUint64(out, r.unique)
	return append(append(append(out, r.extras...), r.key...), r.value...)
}
