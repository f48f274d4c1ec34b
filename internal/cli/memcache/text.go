package memcache

import (
	"io"
	"strconv"
)

// nextText reads one line of the text protocol, classic or meta, and runs it.
func (c *conn) nextText() error {
	line, err := c.readLine()
	if err != nil {
		return err
	}
	s, r := c.server, parse(line)
	switch {
	case r.verb == quit, r.verb == httpRequest:
		return io.EOF
	case r.hangUp, r.refusal != "" && c.lineGoesOn():
		return r.refusal
	case !c.loggedIn:
		return c.logInByText(&r)
	case r.refusal != "":
		return c.refuse(&r, r.refusal)
	case r.verb.retrieves():
		return c.retrieve(&r)
	case r.verb.stores():
		return c.storeByText(&r)
	case r.verb.isMeta():
		return c.runMeta(&r)
	}
	switch r.verb {
	case deleteKey:
		return c.answerOutcome(&r, s.remove(&removeOp{key: r.key}), deleted)
	case touch:
		return c.answerOutcome(&r, s.touch(r.key, r.exptime.ttl(s.opts.now)), touched)
	case incr, decr:
		result := s.adjust(&adjustOp{key: r.key, decrement: r.verb == decr, delta: r.number})
		return c.answerOutcome(&r, result.outcome, reply(strconv.FormatUint(result.number, 10)))
	case flushAll:
		return c.answerOutcome(&r, outcome{err: s.flushAll(r.exptime)}, done)
	case stats:
		return c.statsByText(r.args)
	case lruCrawler:
		return c.crawl(r.args)
	case refreshCerts:
		return c.answerOutcome(&r, outcome{err: s.refreshCerts()}, done)
	case shutdown:
		return c.shutDown()
	case version:
		return c.queueLine("VERSION " + Version)
	default: // verbosity: there is no log of commands for it to change
		return c.answer(&r, done)
	}
}

var storeModes = [...]storeMode{set: modeSet, add: modeAdd, replace: modeReplace, appendTo: modeAppend, prependTo: modePrepend, cas: modeSet}

func (c *conn) storeByText(r *request) error {
	op := storeOp{
		key: append(c.key[:0], r.key...), mode: storeModes[r.verb], flags: r.flags,
		ttl: r.exptime.ttl(c.server.opts.now), cas: casCheck{r.verb == cas, r.number},
	}
	result, err := c.store(&op, r.dataLen, crlf)
	if err != nil {
		return err
	}
	return c.answerOutcome(r, result, stored)
}

func (c *conn) statsByText(args []byte) error {
	group, args := nextWord(args)
	switch string(group) {
	case "cachedump":
		return c.cacheDump(args)
	case "reset":
		c.server.resetStats()
		return c.queueLine("RESET")
	}
	list, err := c.server.stats(string(group))
	if err != nil {
		return c.queueLine(replyFor(err))
	}
	for _, stat := range list {
		if err := c.queueLine(reply("STAT " + stat.name + " " + stat.value)); err != nil {
			return err
		}
	}
	return c.queueLine(end)
}

func (s *Server) refreshCerts() error {
	if s.opts.RefreshCerts == nil {
		return noTLS
	}
	return s.opts.RefreshCerts()
}

// shutDown does the shutdown command, which has no reply if it works.
func (c *conn) shutDown() error {
	if c.server.opts.Stop == nil {
		return c.queueLine(noShutdown)
	}
	c.server.opts.Stop()
	return io.EOF
}

var textStatuses = [...]reply{statusNotStored: notStored, statusExists: exists, statusNotFound: notFound}

// answerOutcome queues the reply for an outcome, which is success if it is statusOK.
func (c *conn) answerOutcome(r *request, result outcome, success reply) error {
	switch {
	case result.err != nil:
		return c.answer(r, replyFor(result.err))
	case result.status != statusOK:
		return c.answer(r, textStatuses[result.status])
	}
	return c.answer(r, success)
}

// answer queues a reply. After noreply it sends nothing, not even an error, because the client would take that for the
// reply to its next command.
func (c *conn) answer(r *request, result reply) error {
	if r.noreply {
		return nil
	}
	return c.queueLine(result)
}

// refuse answers a command that will not be run, and has its data block skipped.
func (c *conn) refuse(r *request, why reply) error {
	if r.hasData {
		c.unwanted = int64(r.dataLen + len(crlf))
	}
	return c.answer(r, why)
}
