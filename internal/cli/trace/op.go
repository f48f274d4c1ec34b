package trace

import (
	"errors"
	"fmt"
	"strings"
)

// Op is what a request does. The writes are memcached's.
type Op uint8

// The operations.
const (
	Read      Op = iota
	Set          // stores a value
	Add          // stores it only if the key has none
	Replace      // stores it only if the key has one
	Append       // makes the key's value Size bytes longer, and keeps its expiry
	Increment    // changes the key's value, and keeps its size and expiry
	Delete
)

// opNames has the names that traces give the operations, in lower case.
var opNames = map[string]Op{
	// Twitter
	"get": Read, "gets": Read, "set": Set, "add": Add, "replace": Replace, "cas": Replace,
	"append": Append, "prepend": Append, "incr": Increment, "decr": Increment, "delete": Delete,
	// CacheLib has these too.
	"get_lease": Read, "set_lease": Set,
	// SCSI's READ and WRITE of 6, 10, 16 and 12 bytes, in hexadecimal, as in libCacheSim's block traces
	"08": Read, "28": Read, "88": Read, "a8": Read, "0a": Set, "2a": Set, "8a": Set, "aa": Set,
	// Other logs
	"read": Read, "r": Read, "write": Set, "w": Set, "put": Set, "del": Delete,
}

func parseOp(cell []byte) (Op, error) {
	op, ok := opNames[string(cell)]
	if !ok {
		op, ok = opNames[strings.ToLower(string(cell))]
	}
	switch {
	case len(cell) == 0:
		return 0, errors.New("the operation is empty")
	case !ok:
		return 0, fmt.Errorf("the operation %.40q is not a known read, write or delete, such as get, set or delete", cell)
	}
	return op, nil
}
