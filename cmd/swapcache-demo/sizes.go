package main

import (
	"errors"
	"regexp"
	"slices"
	"strings"
)

// cacheSize is the limits of one cache.
type cacheSize struct{ memory, disk size }

// sizeList is a flag that takes one size or several, and holds them in rising order.
type sizeList []size

func (l *sizeList) String() string {
	var texts []string
	for _, s := range *l {
		texts = append(texts, s.String())
	}
	return strings.Join(texts, ",")
}

var (
	// endsSize matches what a comma can follow only if it parts two sizes: a unit, a lone zero, or more digits than
	// a group of thousands has. Any other comma is inside a number, as in 1,024MiB.
	endsSize = regexp.MustCompile(`[a-zA-Z]\s*$|^\s*0$|^\s*\d{4,}$`)
	// sharedUnit matches a list such as 16,64,256m.
	sharedUnit = regexp.MustCompile(`,.*,`)
)

func (l *sizeList) Set(text string) error {
	*l = nil
	cells := strings.Split(text, ",")
	for from, to := 0, 1; to <= len(cells); to++ {
		one := strings.Join(cells[from:to], ",")
		if to < len(cells) && !endsSize.MatchString(one) {
			continue
		}
		var s size
		if err := s.Set(one); err != nil && sharedUnit.MatchString(one) {
			return errors.New("give each size its own unit, as in 16m,64m,256m")
		} else if err != nil {
			return err
		}
		*l, from = append(*l, s), to
	}
	slices.Sort(*l)
	*l = slices.Compact(*l)
	return nil
}
