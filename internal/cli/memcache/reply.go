package memcache

import (
	"errors"
	"strings"

	"github.com/swapcache/swapcache"
)

// reply is a line without its ending.
type reply string

const crlf = "\r\n"

// Clients match on these, so those that memcached has are spelt as it spells them.
const (
	done      reply = "OK"
	end       reply = "END"
	stored    reply = "STORED"
	notStored reply = "NOT_STORED"
	exists    reply = "EXISTS"
	notFound  reply = "NOT_FOUND"
	deleted   reply = "DELETED"
	touched   reply = "TOUCHED"

	badCommand  reply = "ERROR"
	tooMany     reply = "ERROR Too many open connections"
	badLine     reply = "CLIENT_ERROR bad command line format"
	badDelete   reply = badLine + ".  Usage: delete <key> [noreply]"
	badExptime  reply = "CLIENT_ERROR invalid exptime argument"
	badDelta    reply = "CLIENT_ERROR invalid numeric delta argument"
	badChunk    reply = "CLIENT_ERROR bad data chunk"
	notANumber  reply = "CLIENT_ERROR cannot increment or decrement non-numeric value"
	lineTooLong reply = "CLIENT_ERROR line too long; the limit is 2 KiB, except for a retrieval with many keys"
	stalled     reply = "CLIENT_ERROR timed out waiting for the rest of the command"
	notLoggedIn reply = "CLIENT_ERROR unauthenticated"
	badLogin    reply = "CLIENT_ERROR authentication failure"
	badSlab     reply = "CLIENT_ERROR Illegal slab id"
	badClass    reply = "BADCLASS invalid class id"

	unknownFlag   reply = "CLIENT_ERROR invalid flag"
	repeatedFlag  reply = "CLIENT_ERROR duplicate flag"
	badFlags      reply = "CLIENT_ERROR invalid or duplicate flag"
	badToken      reply = "CLIENT_ERROR bad token in command line format"
	badBase64     reply = "CLIENT_ERROR error decoding key"
	longOpaque    reply = "CLIENT_ERROR opaque token too long"
	badModeLen    reply = "CLIENT_ERROR incorrect length for M token"
	badStoreMode  reply = "CLIENT_ERROR invalid mode for ms M token"
	badAdjustMode reply = "CLIENT_ERROR invalid mode for ma M token"

	noAccessHistory reply = "CLIENT_ERROR the h and l flags are not supported: the cache does not record when an item was read"
	noUnnoticedRead reply = "CLIENT_ERROR the u flag is not supported: every mg counts as a use of the item; me does not"
	noCASOverride   reply = "CLIENT_ERROR the E flag is not supported: the cache chooses each cas unique"

	noText      reply = "CLIENT_ERROR the text protocol is turned off; use the binary protocol"
	noFlushAll  reply = "CLIENT_ERROR flush_all not allowed"
	noCacheDump reply = "CLIENT_ERROR stats cachedump not allowed"
	noMetadump  reply = "ERROR metadump not allowed"
	noShutdown  reply = "ERROR: shutdown not enabled"
	noTLS       reply = "ERROR TLS not enabled"

	tooLarge       reply = "SERVER_ERROR object too large for cache"
	noRoomToStore  reply = "SERVER_ERROR out of memory storing object"
	noRoomToRead   reply = "SERVER_ERROR out of memory reading request"
	noRoomToAnswer reply = "SERVER_ERROR out of memory writing get response"
)

// Error lets a refusal travel as an error.
func (r reply) Error() string { return string(r) }

// replyFor returns the line that tells a client of err.
func replyFor(err error) reply {
	if r, ok := errors.AsType[reply](err); ok {
		return r
	}
	if errors.Is(err, swapcache.ErrTooLarge) {
		return tooLarge
	}
	return "SERVER_ERROR " + reply(strings.Join(strings.Fields(err.Error()), " "))
}
