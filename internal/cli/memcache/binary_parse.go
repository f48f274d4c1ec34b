package memcache

import "encoding/binary"

// A packet of the binary protocol is a header, extras, a key and a value. Numbers are big-endian. The header is
//
//	| magic: 1 | opcode: 1 | key length: 2 | extras length: 1 | data type: 1 | status: 2 | body length: 4 | opaque: 4 | cas: 8 |
//
// where the body is all that follows it.
const (
	binaryRequest   = 0x80
	binaryResponse  = 0x81
	packetHeaderLen = 24
)

// action is what a binary command does.
type action uint8

const (
	noAction action = iota // the opcode is unknown
	fetchItem
	fetchAndTouch
	touchItem
	storeItem
	removeItem
	increment
	decrement
	flushItems
	listStats
	tellVersion
	doNothing
	hangUp
	listMechanisms
	authenticate
)

// presence says whether a part of a packet is there.
type presence uint8

const (
	forbidden presence = iota
	optional
	required
)

func (p presence) allows(length int64) bool { return p == optional || (length > 0) == (p == required) }

// command is the meaning of an opcode, and the shape of its packets.
type command struct {
	action    action
	mode      storeMode // of storeItem
	quiet     bool      // the usual reply is left out: a miss for a fetch, and success for the rest
	echoesKey bool

	extrasLen          int
	extras, key, value presence
}

func (c command) quietly() command { c.quiet = true; return c }
func (c command) withKey() command { c.echoesKey = true; return c }

var commands = func() [256]command {
	get := command{action: fetchItem, key: required}
	gat := command{action: fetchAndTouch, extrasLen: 4, extras: required, key: required}
	store := func(mode storeMode) command {
		return command{action: storeItem, mode: mode, extrasLen: 8, extras: required, key: required, value: optional}
	}
	concat := func(mode storeMode) command {
		return command{action: storeItem, mode: mode, key: required, value: optional}
	}
	adjust := func(a action) command { return command{action: a, extrasLen: 20, extras: required, key: required} }
	remove := command{action: removeItem, key: required}
	flush := command{action: flushItems, extrasLen: 4, extras: optional}
	login := command{action: authenticate, key: required, value: optional}
	return [256]command{
		0x00: get, 0x09: get.quietly(), 0x0c: get.withKey(), 0x0d: get.withKey().quietly(),
		0x1d: gat, 0x1e: gat.quietly(), 0x23: gat.withKey(), 0x24: gat.withKey().quietly(),
		0x01: store(modeSet), 0x11: store(modeSet).quietly(),
		0x02: store(modeAdd), 0x12: store(modeAdd).quietly(),
		0x03: store(modeReplace), 0x13: store(modeReplace).quietly(),
		0x0e: concat(modeAppend), 0x19: concat(modeAppend).quietly(),
		0x0f: concat(modePrepend), 0x1a: concat(modePrepend).quietly(),
		0x04: remove, 0x14: remove.quietly(),
		0x05: adjust(increment), 0x15: adjust(increment).quietly(),
		0x06: adjust(decrement), 0x16: adjust(decrement).quietly(),
		0x07: {action: hangUp}, 0x17: {action: hangUp, quiet: true},
		0x08: flush, 0x18: flush.quietly(),
		0x0a: {action: doNothing},
		0x0b: {action: tellVersion},
		0x10: {action: listStats, key: optional},
		0x1b: {action: doNothing, extrasLen: 4, extras: required}, // verbosity
		0x1c: {action: touchItem, extrasLen: 4, extras: required, key: required},
		0x20: {action: listMechanisms}, 0x21: login, 0x22: login,
	}
}()

// packet is a request, up to its value.
type packet struct {
	magic, opcode     byte
	command           *command
	extrasLen, keyLen int
	valueLen          int64 // negative if the header contradicts itself
	opaque            uint32
	cas               uint64

	extras [20]byte // zeros beyond extrasLen
	key    []byte
}

// parsePacket takes a request's header.
func parsePacket(header []byte) packet {
	p := packet{
		magic: header[0], opcode: header[1], command: &commands[header[1]],
		keyLen: int(binary.BigEndian.Uint16(header[2:])), extrasLen: int(header[4]),
		opaque: binary.BigEndian.Uint32(header[12:]), cas: binary.BigEndian.Uint64(header[16:]),
	}
	p.valueLen = int64(binary.BigEndian.Uint32(header[8:])) - int64(p.extrasLen+p.keyLen)
	return p
}

// framed reports whether the header can be trusted to tell where the next packet starts.
func (p *packet) framed() bool { return p.magic == binaryRequest && p.valueLen >= 0 }

// flaw returns what is wrong with the shape of a known command's packet, or nothing.
func (p *packet) flaw() string {
	switch c := p.command; {
	case p.keyLen > maxKeyLen:
		return "the key is over 250 B"
	case !c.key.allows(int64(p.keyLen)):
		return "the key is missing, or the command takes none"
	case !c.extras.allows(int64(p.extrasLen)) || p.extrasLen != 0 && p.extrasLen != c.extrasLen:
		return "the extras have the wrong length for the command"
	case !c.value.allows(p.valueLen):
		return "the command takes no value"
	}
	return ""
}

func (p *packet) uint32At(i int) uint32   { return binary.BigEndian.Uint32(p.extras[i:]) }
func (p *packet) uint64At(i int) uint64   { return binary.BigEndian.Uint64(p.extras[i:]) }
func (p *packet) exptimeAt(i int) exptime { return exptime(p.uint32At(i)) }
