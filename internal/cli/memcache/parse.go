package memcache

import (
	"bytes"
	"math"
)

const maxKeyLen = 250

type verb uint8

const (
	unknown verb = iota
	get
	gets
	gat
	gats
	set
	add
	replace
	appendTo
	prependTo
	cas
	deleteKey
	incr
	decr
	touch
	flushAll
	stats
	version
	verbosity
	quit
	lruCrawler
	refreshCerts
	shutdown
	httpRequest
	metaGet
	metaSet
	metaDelete
	metaAdjust
	metaDebug
	metaNoOp
)

var verbs = map[string]verb{
	"get": get, "gets": gets, "gat": gat, "gats": gats,
	"set": set, "add": add, "replace": replace, "append": appendTo, "prepend": prependTo, "cas": cas,
	"delete": deleteKey, "incr": incr, "decr": decr, "touch": touch,
	"flush_all": flushAll, "stats": stats, "version": version, "verbosity": verbosity, "quit": quit,
	"lru_crawler": lruCrawler, "refresh_certs": refreshCerts, "shutdown": shutdown,
	"mg": metaGet, "ms": metaSet, "md": metaDelete, "ma": metaAdjust, "me": metaDebug, "mn": metaNoOp,
}

func (v verb) retrieves() bool { return get <= v && v <= gats }
func (v verb) stores() bool    { return set <= v && v <= cas }
func (v verb) isMeta() bool    { return v >= metaGet }

// request is a command line. Its slices point into the line.
type request struct {
	verb    verb
	key     []byte // all the keys of a retrieval
	args    []byte // the flags of a meta command, or the arguments of stats or lru_crawler
	flags   uint32
	exptime exptime
	number  uint64 // the cas unique, or the delta
	noreply bool

	// A data block is announced even by a line that is refused, if its length can be told, so that it is not run as commands.
	hasData bool
	dataLen int

	refusal reply // if it is not empty, the command is not run
	hangUp  bool  // after the refusal, since there is no telling where the next command starts
}

// nextWord splits off the first word, which is empty if there is none.
func nextWord(text []byte) (word, rest []byte) {
	for len(text) > 0 && text[0] == ' ' {
		text = text[1:]
	}
	if i := bytes.IndexByte(text, ' '); i >= 0 {
		return text[:i], text[i+1:]
	}
	return text, nil
}

// parse takes a line without its ending. Where the protocol is silent, it does as memcached 1.6 does.
func parse(line []byte) (r request) {
	name, rest := nextWord(line)
	r.verb = verbs[string(name)]
	switch {
	case r.verb.retrieves():
		r.refusal = r.parseRetrieval(rest)
		return r
	case r.verb.isMeta():
		r.refusal = r.parseMetaKey(rest)
		return r
	case r.verb == stats, r.verb == lruCrawler:
		r.args = rest
		return r
	}
	var words [7][]byte // one more than any command takes
	n := 0
	for ; n < len(words); n++ {
		words[n], rest = nextWord(rest)
		if len(words[n]) == 0 {
			break
		}
	}
	switch args := words[:n]; r.verb {
	case set, add, replace, appendTo, prependTo, cas:
		r.refusal = r.parseStorage(args)
	case deleteKey:
		r.refusal = r.parseDelete(args)
	case incr, decr, touch:
		r.refusal = r.parseKeyAndNumber(args)
	case flushAll, verbosity:
		r.refusal = r.parseSetting(args)
	case unknown:
		r.refusal = badCommand
		if n > 0 && bytes.HasPrefix(args[n-1], []byte("HTTP/")) {
			r.verb = httpRequest
		}
	}
	return r
}

// startsHTTPRequest reports whether the start of a line that is too long for a command is that of an HTTP request.
//
// The server hangs up on HTTP, because a web page can make a browser post commands to a loopback port.
// It does so in silence, since a reply would tell the page what is there.
func startsHTTPRequest(text []byte) bool {
	method, rest := nextWord(text)
	notUpper := func(r rune) bool { return r < 'A' || r > 'Z' }
	return !bytes.ContainsFunc(method, notUpper) && (bytes.HasPrefix(rest, []byte("/")) || bytes.HasPrefix(rest, []byte("http")))
}

// parseMetaKey takes a meta command up to its flags.
func (r *request) parseMetaKey(args []byte) reply {
	r.key, r.args = nextWord(args)
	switch r.verb {
	case metaSet:
		var length []byte
		length, r.args = nextWord(r.args)
		r.parseDataLen(length)
		r.hangUp = !r.hasData
		return unless(r.hasData, badLine)
	case metaDebug:
		return unless(len(r.key) > 0, badLine)
	}
	return unless(len(r.key) > 0 || r.verb == metaNoOp, badCommand)
}

func (r *request) parseRetrieval(keys []byte) reply {
	first, rest := nextWord(keys)
	if len(first) == 0 {
		return badCommand
	}
	if r.verb == gat || r.verb == gats {
		keys = rest
		if !r.parseExptime(first) {
			return badExptime
		}
	}
	r.key = keys
	return unless(validKeys(keys), badLine)
}

// validKeys reports whether no key in a list is too long.
func validKeys(keys []byte) bool {
	// Any maxKeyLen+1 bytes in a row must have a space among them.
	for len(keys) > maxKeyLen {
		space := bytes.LastIndexByte(keys[:maxKeyLen+1], ' ')
		if space < 0 {
			return false
		}
		keys = keys[space+1:]
	}
	return true
}

// acceptArgs reports whether the number of arguments is from least to most. If so, it sets
// r.noreply when the last one is "noreply" and is not among the first skip.
func (r *request) acceptArgs(args [][]byte, least, most, skip int) bool {
	if len(args) < least || len(args) > most {
		return false
	}
	r.noreply = len(args) > skip && string(args[len(args)-1]) == "noreply"
	return true
}

func (r *request) parseStorage(args [][]byte) reply {
	n := 4
	if r.verb == cas {
		n++
	}
	if !r.acceptArgs(args, n, n+1, n) {
		return badCommand
	}
	r.parseDataLen(args[3])
	flags, ok := parseUint(args[1])
	if ok && r.verb == cas {
		r.number, ok = parseUint(args[4])
	}
	r.key, r.flags = args[0], uint32(flags)
	if !ok || !r.hasData || flags > math.MaxUint32 || len(r.key) > maxKeyLen {
		return badLine
	}
	return unless(r.parseExptime(args[2]), badLine)
}

func (r *request) parseDelete(args [][]byte) reply {
	if !r.acceptArgs(args, 1, 3, 1) {
		return badCommand
	}
	if r.noreply {
		args = args[:len(args)-1]
	}
	if len(args) > 2 || len(args) == 2 && string(args[1]) != "0" { // old clients send a delay of zero
		return badDelete
	}
	r.key = args[0]
	if len(r.key) > maxKeyLen {
		return badLine
	}
	return ""
}

func (r *request) parseKeyAndNumber(args [][]byte) reply {
	if !r.acceptArgs(args, 2, 3, 1) {
		return badCommand
	}
	r.key = args[0]
	if len(r.key) > maxKeyLen {
		return badLine
	}
	if r.verb == touch {
		return unless(r.parseExptime(args[1]), badExptime)
	}
	var ok bool
	r.number, ok = parseUint(args[1])
	return unless(ok, badDelta)
}

func (r *request) parseSetting(args [][]byte) reply {
	if !r.acceptArgs(args, 0, 2, 0) || r.verb == verbosity && len(args) == 0 {
		return badCommand
	}
	if r.verb == verbosity {
		_, ok := parseUint(args[0])
		return unless(ok, badLine)
	}
	if r.noreply {
		args = args[:len(args)-1]
	}
	if len(args) == 0 {
		return ""
	}
	return unless(r.parseExptime(args[0]), badExptime)
}

func unless(ok bool, refusal reply) reply {
	if ok {
		return ""
	}
	return refusal
}

func (r *request) parseDataLen(word []byte) {
	if n, ok := parseUint(word); ok && n <= math.MaxInt32-uint64(len(crlf)) {
		r.hasData, r.dataLen = true, int(n)
	}
}

func (r *request) parseExptime(word []byte) (ok bool) {
	r.exptime, ok = parseExptime(word)
	return ok
}

// parseExptime takes a time. One that does not fit in 63 bits is a negative one that a client has printed as unsigned.
func parseExptime(word []byte) (exptime, bool) {
	digits, negative := bytes.CutPrefix(word, []byte("-"))
	n, ok := parseUint(digits)
	if negative {
		return -exptime(min(n, math.MaxInt64)), ok
	}
	return exptime(n), ok
}

// parseUint is strconv.ParseUint with no copy and no error to allocate, and with the plus sign that C allows.
func parseUint(word []byte) (n uint64, ok bool) {
	word = bytes.TrimPrefix(word, []byte("+"))
	for _, b := range word {
		digit := uint64(b - '0')
		if digit > 9 || n > (math.MaxUint64-digit)/10 {
			return 0, false
		}
		n = n*10 + digit
	}
	return n, len(word) > 0
}
