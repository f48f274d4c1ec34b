package memcache

import (
	"bytes"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/swapcache/swapcache"
)

// memcached's tools list items by slab class, numbered below maxClasses. Here every item is in one class.
const (
	onlyClass  = 1
	maxClasses = 64
)

// crawl does lru_crawler, of which only metadump means anything here.
func (c *conn) crawl(args []byte) error {
	action, args := nextWord(args)
	classes, _ := nextWord(args)
	if string(action) != "metadump" || len(classes) == 0 {
		return c.queueLine(badCommand)
	} else if c.server.opts.NoDumps {
		return c.queueLine(noMetadump)
	}
	wanted := string(classes) == "all" || string(classes) == "hash"
	if !wanted {
		for word := range bytes.SplitSeq(classes, []byte(",")) {
			class, ok := parseUint(word)
			if !ok || class == 0 || class >= maxClasses {
				return c.queueLine(badClass)
			}
			wanted = wanted || class == onlyClass
		}
	}
	if !wanted {
		return c.queueLine(end)
	}
	return c.dump(0, func(key []byte, info swapcache.Info) string {
		escaped := strings.ReplaceAll(url.QueryEscape(string(key)), "+", "%20")
		return fmt.Sprintf("key=%s exp=%d %s\n", escaped, unixOr(info, -1), c.server.describe(key, info))
	})
}

// cacheDump does stats cachedump CLASS LIMIT. It has no way to escape a key, so it leaves out those that would need it.
func (c *conn) cacheDump(args []byte) error {
	first, args := nextWord(args)
	second, _ := nextWord(args)
	class, classOK := parseUint(first)
	limit, limitOK := parseUint(second)
	switch {
	case c.server.opts.NoDumps:
		return c.queueLine(noCacheDump)
	case !classOK || !limitOK:
		return c.queueLine(badLine)
	case class >= maxClasses:
		return c.queueLine(badSlab)
	case class != onlyClass:
		return c.queueLine(end)
	}
	return c.dump(limit, func(key []byte, info swapcache.Info) string {
		if slices.ContainsFunc(key, func(b byte) bool { return b <= ' ' }) {
			return ""
		}
		return fmt.Sprintf("ITEM %s [%d b; %d s]\r\n", key, info.Size, unixOr(info, 0))
	})
}

// dump queues the line of each item that has one, up to a limit unless that is zero, and then END. It reads no values,
// and holds nothing of the cache while it waits for the client. Keys that are too long for any command are left out.
func (c *conn) dump(limit uint64, lineOf func(key []byte, info swapcache.Info) string) error {
	s := c.server
	var lines uint64
	for key, err := range s.cache.Keys(nil) {
		var info swapcache.Info
		if err == nil {
			err = s.flusher.finishDue()
		}
		if err == nil {
			info, err = s.cache.Stat(key)
		}
		if errors.Is(err, swapcache.ErrNotFound) || len(key) > maxKeyLen {
			continue
		} else if err != nil {
			return c.queueLine(replyFor(err))
		}
		line := lineOf(key, info)
		if line == "" {
			continue
		}
		if err := c.reserve(len(line)); err != nil {
			return err
		}
		c.out = append(c.out, line...)
		lines++
		if lines == limit {
			break
		}
	}
	return c.queueLine(end)
}

// describe returns the fields that me and metadump have in common.
func (s *Server) describe(key []byte, info swapcache.Info) string {
	return fmt.Sprintf("cas=%d cls=%d size=%d", s.unique(info.Version), onlyClass, int64(len(key))+info.Size)
}

// unixOr returns when an entry expires, in Unix time, or never if it does not.
func unixOr(info swapcache.Info, never int64) int64 {
	if info.Expires.IsZero() {
		return never
	}
	return info.Expires.Unix()
}
