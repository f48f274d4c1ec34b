package trace

import (
	"regexp"
	"slices"
)

// published has the layouts that are known without a header. Twitter's traces never have one. CacheLib's
// lose theirs when a file is split or filtered, and have had four sets of columns.
var published = []layout{
	{columns: columnsOf("time,key,key_size,size,client,op,ttl"), unquotedKeys: true},
	{columns: columnsOf("key,op,size,op_count,key_size")},
	{columns: columnsOf("key,op,size,op_count,key_size,ttl")},
	{columns: columnsOf("op_time,key,key_size,op,op_count,size,cache_hits,ttl")},
	{columns: columnsOf("op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase")},
}

var (
	word    = regexp.MustCompile(`^[A-Za-z][\w-]*$`)
	numeric = regexp.MustCompile(`^\d[\d.,eE+]*$`)
)

// asPublished returns the layout of the first line that looks like a row of a published trace.
func asPublished(sample []line) (layout, bool) {
	for _, row := range sample {
		for _, delimiter := range delimiters {
			for _, l := range published {
				l.delimiter = delimiter
				if l.fits(row.text) {
					return l, true
				}
			}
		}
	}
	return layout{}, false
}

// fits reports whether a line has numbers and an operation where l has them. Any word will do
// for the operation, so that an unknown one is reported as that and not as an unknown layout.
func (l *layout) fits(text []byte) bool {
	cells, err := split(nil, text, l.delimiter)
	cells = l.joinKey(cells)
	notNumeric := func(column int) bool { return column != absent && !numeric.Match(cells.at(column)) }
	return err == nil && len(cells) == l.width && word.Match(cells.at(l.op)) &&
		!slices.ContainsFunc([]int{l.keySize, l.size, l.count, l.time, l.ttl}, notNumeric)
}

// countPublishedTitles returns how many lines at the start have no more than half of the cells of a request.
func (l *layout) countPublishedTitles(sample []line) int {
	n := slices.IndexFunc(sample, func(row line) bool {
		cells, err := split(nil, row.text, l.delimiter)
		return err != nil || len(cells) > l.width/2 || isData(row.text)
	})
	return min(n, maxTitles)
}
