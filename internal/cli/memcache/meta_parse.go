package memcache

import (
	"encoding/base64"
	"math"
	"strings"
)

const (
	maxOpaque = 32

	// metaFlags is every flag that the meta commands take. As in memcached, a command ignores those of the others.
	// P and L are hints for proxies.
	metaFlags = "bcfhklqstuvCDFIJLMNOPRT"
)

// metaRequest is a meta command's key and flags. Nothing in it points into the line.
type metaRequest struct {
	key []byte // decoded, if it was in base64

	order [len(metaFlags)]byte // the flags' letters as they came, which is the order in which they apply and are answered
	count int
	given uint64 // a bit for each letter, from A

	ttl, createTTL, winBelow exptime // T, N and R
	cas, delta, initial      uint64  // C, D and J
	clientFlags              uint32  // F
	mode                     byte    // M
	opaque                   [maxOpaque]byte
	opaqueLen                int
}

func (m *metaRequest) has(flag byte) bool { return m.given>>(flag-'A')&1 != 0 }

// before reports whether both flags were given, and in this order.
func (m *metaRequest) before(first, second byte) bool {
	if !m.has(first) || !m.has(second) {
		return false
	}
	i := 0
	for m.order[i] != first && m.order[i] != second {
		i++
	}
	return m.order[i] == first
}

// parse takes a meta command's key and flags, and puts the key in keyBuf. It returns a refusal, or nothing.
func (m *metaRequest) parse(v verb, key, flags []byte, keyBuf *[maxKeyLen]byte) reply {
	*m = metaRequest{delta: 1}
	if len(key) > maxKeyLen {
		return badLine
	}
	refusal := m.parseFlags(flags)
	if refusal == "" {
		refusal = m.setKey(key, keyBuf)
	}
	switch {
	case refusal == "":
		return m.check(v)
	case (v == metaDelete || v == metaAdjust) && refusal != longOpaque && refusal != noCASOverride:
		return badFlags // memcached has just this one reply for these two commands
	}
	return refusal
}

func (m *metaRequest) parseFlags(flags []byte) reply {
	for word, rest := nextWord(flags); len(word) > 0; word, rest = nextWord(rest) {
		flag := word[0]
		switch {
		case flag == 'E':
			return noCASOverride
		case strings.IndexByte(metaFlags, flag) < 0:
			return unknownFlag
		case m.has(flag):
			return repeatedFlag
		}
		m.order[m.count], m.count, m.given = flag, m.count+1, m.given|1<<(flag-'A')
		if refusal := m.parseToken(flag, word[1:]); refusal != "" {
			return refusal
		}
	}
	return ""
}

// parseToken takes what follows a flag's letter.
func (m *metaRequest) parseToken(flag byte, token []byte) reply {
	ok := true
	switch flag {
	case 'T':
		m.ttl, ok = parseExptime(token)
	case 'N':
		m.createTTL, ok = parseExptime(token)
	case 'R':
		m.winBelow, ok = parseExptime(token)
	case 'C':
		m.cas, ok = parseUint(token)
	case 'D':
		m.delta, ok = parseUint(token)
	case 'J':
		m.initial, ok = parseUint(token)
	case 'F':
		n, ok := parseUint(token)
		m.clientFlags = uint32(n)
		return unless(ok && n <= math.MaxUint32, badLine)
	case 'M':
		if len(token) != 1 {
			return badModeLen
		}
		m.mode = token[0]
	case 'O':
		m.opaqueLen = copy(m.opaque[:], token)
		return unless(len(token) <= maxOpaque, longOpaque)
	}
	return unless(ok, badToken)
}

func (m *metaRequest) setKey(key []byte, keyBuf *[maxKeyLen]byte) reply {
	if !m.has('b') {
		m.key = keyBuf[:copy(keyBuf[:], key)]
		return ""
	}
	n, err := base64.StdEncoding.Decode(keyBuf[:], key)
	m.key = keyBuf[:n]
	return unless(err == nil && n > 0, badBase64)
}

var metaStoreModes = map[byte]storeMode{'S': modeSet, 'E': modeAdd, 'R': modeReplace, 'A': modeAppend, 'P': modePrepend}

// check refuses flags that are well formed, but that the command cannot honour.
func (m *metaRequest) check(v verb) reply {
	switch {
	case v == metaGet && (m.has('h') || m.has('l')):
		return noAccessHistory
	case v == metaGet && m.has('u'):
		return noUnnoticedRead
	case v == metaSet && m.has('M'):
		_, ok := metaStoreModes[m.mode]
		return unless(ok, badStoreMode)
	case v == metaAdjust && m.has('M'):
		return unless(strings.IndexByte("I+D-", m.mode) >= 0, badAdjustMode)
	}
	return ""
}

// ttlIfCreated returns the TTL of an item that the command creates: that of T or N, whichever came last.
func (m *metaRequest) ttlIfCreated() exptime {
	if m.before('N', 'T') {
		return m.ttl
	}
	return m.createTTL
}
