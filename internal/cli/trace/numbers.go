package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"time"
)

var (
	// One point or comma before three digits could be a decimal mark, but these numbers have no fraction. 1.000 could be either.
	grouped   = regexp.MustCompile(`^[1-9]\d{0,2}([,. '\x{a0}\x{202f}’]\d{3})+$`)
	ambiguous = regexp.MustCompile(`^[1-9]\d{0,2}\.000$`)
	exponent  = regexp.MustCompile(`^[\d.]+[eE]\+?\d+$`)
	noCents   = regexp.MustCompile(`[.,]00?$`)
	nonDigits = regexp.MustCompile(`\D`)
)

// parseWhole reads a whole number, as a spreadsheet may have formatted it. One that
// is too large gives the largest uint64. The column's name and its unit are for errors.
func parseWhole(cell []byte, name, unit string) (uint64, error) {
	n, err := strconv.ParseUint(string(cell), 10, 64)
	if errors.Is(err, strconv.ErrSyntax) {
		if ambiguous.Match(cell) {
			return 0, fmt.Errorf("the %s %q could be read in two ways; write it in plain digits", name, cell)
		}
		if f, err := strconv.ParseFloat(string(cell), 64); err == nil && exponent.Match(cell) && f == math.Trunc(f) {
			return parseWhole(strconv.AppendFloat(nil, f, 'f', 0, 64), name, unit)
		}
		digits := noCents.ReplaceAll(bytes.TrimPrefix(cell, []byte("+")), nil)
		if grouped.Match(digits) {
			digits = nonDigits.ReplaceAll(digits, nil)
		}
		n, err = strconv.ParseUint(string(digits), 10, 64)
	}
	if errors.Is(err, strconv.ErrSyntax) {
		return 0, fmt.Errorf("the %s %.40q is not a whole number of %s", name, cell, unit)
	}
	return n, nil
}

func parseSize(cell []byte) (int, error) {
	if len(cell) == 0 {
		return DefaultSize, nil
	}
	n, err := parseWhole(cell, "size", "bytes")
	if n > math.MaxInt32 {
		return 0, fmt.Errorf("the size %.40s is 2 GiB or more", cell)
	}
	return int(n), err
}

func parseKeySize(cell []byte) (int, error) {
	if len(cell) == 0 {
		return 0, nil
	}
	n, err := parseWhole(cell, "key size", "bytes")
	if n > math.MaxUint16 {
		return 0, fmt.Errorf("the key size %.40s is 64 KiB or more", cell)
	}
	return int(n), err
}

func parseCount(cell []byte) (int, error) {
	if len(cell) == 0 {
		return 1, nil
	}
	n, err := parseWhole(cell, "repeat count", "times")
	if n > math.MaxInt32 {
		return 0, fmt.Errorf("the repeat count %.40s is over 2 billion", cell)
	}
	return int(n), err
}

// parseTTL takes -1 for none, except in a write: there it means "never" in some logs, and "already" in memcached's.
func parseTTL(cell []byte, op Op) (time.Duration, error) {
	if len(cell) == 0 || string(cell) == "-1" && (op == Read || op == Delete) {
		return 0, nil
	}
	seconds, err := parseWhole(cell, "TTL", "seconds")
	return time.Duration(min(seconds, uint64(longest/time.Second))) * time.Second, err
}
