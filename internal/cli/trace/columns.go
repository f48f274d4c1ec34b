package trace

import (
	"bytes"
	"regexp"
	"slices"
)

// The names that a header may give the columns. libCacheSim starts its header with a #.
var (
	keyName      = regexp.MustCompile(`(?i)^#?\s*((cache|obj|object)[ _-]?)?(keys?|id)$`)
	exactKeyName = regexp.MustCompile(`(?i)^key$`)
	otherKeyName = regexp.MustCompile(`(?i)^#?\s*(lbn|obj|object|anonymi[sz]ed[ _-]?key)$`)
	sizeName     = regexp.MustCompile(`(?i)^((value|obj|object)[ _-]?)?(sizes?|bytes|length)([ _-]*(in )?[(\[]?(b|bytes)[)\]]?)?$`)
	keySizeName  = regexp.MustCompile(`(?i)^#?\s*key[ _-]?size$`)
	opName       = regexp.MustCompile(`(?i)^#?\s*((op|operation)([ _-]?(type|name|code))?|cmd|command)$`)
	countName    = regexp.MustCompile(`(?i)^#?\s*(op[ _-]?count|repeats?)$`)
	timeName     = regexp.MustCompile(`(?i)^#?\s*((op|clock)[ _-]?)?(time([ _-]?stamp)?|ts)( ?\(s\))?$`)
	ttlName      = regexp.MustCompile(`(?i)^#?\s*ttl( ?\(s\))?$`)
)

// absent is the number of a column that a trace does not have.
const absent = -1

// columns says which cell of a row holds what.
type columns struct {
	width                                    int
	key, keySize, size, op, count, time, ttl int
	// numberedOps is set for CacheLib's CDN traces. Their column is named OpType, and 1 in it is a read.
	numberedOps bool
}

// columnsNamed finds the columns in a header's cells.
func columnsNamed(names [][]byte) columns {
	// find returns the first column that has the best of the names.
	find := func(best ...*regexp.Regexp) int {
		for _, name := range best {
			if i := slices.IndexFunc(names, name.Match); i >= 0 {
				return i
			}
		}
		return absent
	}
	c := columns{
		width: len(names), key: find(exactKeyName, keyName), keySize: find(keySizeName), size: find(sizeName),
		op: find(opName), count: find(countName), time: find(timeName), ttl: find(ttlName),
	}
	if c.key == absent && len(names) > 1 { // alone on a line, such a word could be a key
		c.key = find(otherKeyName)
	}
	c.numberedOps = c.op != absent && bytes.EqualFold(names[c.op], []byte("OpType"))
	return c
}

// columnsOf is columnsNamed for a header with commas.
func columnsOf(header string) columns { return columnsNamed(bytes.Split([]byte(header), []byte(","))) }

// timed reports whether there are TTLs, and a clock to count them by. Neither is read without the other.
func (c *columns) timed() bool { return c.time != absent && c.ttl != absent }

func (c *columns) parseOp(cells row) (Op, error) {
	if c.op == absent || c.numberedOps && string(cells.at(c.op)) == "1" {
		return Read, nil
	}
	return parseOp(cells.at(c.op))
}
