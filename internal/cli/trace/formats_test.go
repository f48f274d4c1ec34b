package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/swapcache/swapcache/internal/test/testkit"
)

func inZstd(tb testing.TB, content string) string {
	tb.Helper()
	w, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest))
	require.NoError(tb, err)
	return string(w.EncodeAll([]byte(content), nil))
}

type oracleRow struct {
	Time uint32
	ID   uint64
	Size uint32
	Next int64
}

func oracleGeneral(rows ...oracleRow) string {
	b, _ := binary.Append(nil, binary.LittleEndian, rows) // it fails only for a type of no fixed size
	return string(b)
}

// requests returns all of a trace's requests, without their line numbers.
func requests(content string) (all []Request, err error) {
	r, err := NewReader(strings.NewReader(content))
	for err == nil {
		var req Request
		if req, err = r.Next(); err == nil {
			req.Key, req.Line = slices.Clone(req.Key), 0
			all = append(all, req)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return all, err
}

// expect checks a trace's requests, however it is compressed.
func expect(t *testing.T, content string, want ...Request) {
	t.Helper()
	const skippableFrame = "\x50\x2a\x4d\x18\x02\x00\x00\x00ab"
	half := len(content) / 2
	for name, form := range map[string]string{
		"plain": content, "gzip": zipped(t, content), "zstd": inZstd(t, content),
		"zstd in frames": skippableFrame + inZstd(t, content[:half]) + inZstd(t, content[half:]),
	} {
		got, err := requests(form)
		require.NoError(t, err, "%s: %.200q", name, content)
		require.Equal(t, want, got, "%s: %.200q", name, content)
	}
}

func TestLibCacheSimCSV(t *testing.T) {
	expect(t, "version,time,op,size,lbn\n1,100,2a,512,77\n1,101,28,4096,78\n",
		Request{Key: []byte("77"), Op: Set, Size: 512, Count: 1}, Request{Key: []byte("78"), Size: 4096, Count: 1})
	expect(t, "# time, object, size, next_access_vtime\n0, 18446744073709551615, 70, -1\n",
		Request{Key: []byte("18446744073709551615"), Size: 70, Count: 1})
}

func TestEachOfCacheLibsColumnSets(t *testing.T) {
	rows := []map[string]string{
		{"op_time": "500", "key": "a1", "key_size": "4", "op": "GET", "op_count": "3", "size": "0", "ttl": "0"},
		{"op_time": "500", "key": "a1", "key_size": "4", "op": "SET_LEASE", "op_count": "1", "size": "9", "ttl": "60"},
		{"op_time": "507", "key": "22", "key_size": "1", "op": "GET_LEASE", "op_count": "2", "size": "5", "ttl": "0"},
		{"op_time": "508", "key": "22", "key_size": "1", "op": "DELETE", "op_count": "1", "size": "0", "ttl": "0"},
	}
	for _, header := range []string{
		"key,op,size,op_count,key_size", "key,op,size,op_count,key_size,ttl", "op_time,key,key_size,op,op_count,size,cache_hits,ttl",
		"op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase",
	} {
		var body strings.Builder
		for _, row := range rows {
			cells := strings.Split(header, ",")
			for i, name := range cells {
				if cells[i] = row[name]; cells[i] == "" {
					cells[i] = "17"
				}
			}
			fmt.Fprintln(&body, strings.Join(cells, ","))
		}
		want := []Request{
			{Key: []byte("a1\x00\x00"), Count: 3, NoValue: true}, {Key: []byte("a1\x00\x00"), Op: Set, Size: 9, Count: 1},
			{Key: []byte("22"), Size: 5, Count: 2}, {Key: []byte("22"), Op: Delete, Count: 1},
		}
		if strings.HasPrefix(header, "op_time") {
			want[1].TTL, want[2].Time, want[3].Time = time.Minute, 7*time.Second, 8*time.Second
		}
		expect(t, header+"\n"+body.String(), want...)
		expect(t, body.String(), want...)
	}
}

func TestCacheLibsCDNTraceCountsInMilliseconds(t *testing.T) {
	expect(t, "timestamp,cacheKey,OpType,objectSize,responseSize,TTL\n1700000000000,a,1,10,5,60\n1700000001500,b,1,20,5,-1\n",
		Request{Key: []byte("a"), Size: 10, Count: 1, TTL: time.Minute}, Request{Key: []byte("b"), Size: 20, Count: 1, Time: 1500 * time.Millisecond})
}

func TestTwitter(t *testing.T) {
	var text strings.Builder
	var want []Request
	ops := []Op{Read, Read, Set, Add, Replace, Replace, Append, Append, Delete, Increment, Increment}
	for i, name := range strings.Fields("get gets set add replace cas append prepend delete incr decr") {
		key := []string{"n,s:a,,b", "size", "n|s;c"}[i%3]
		fmt.Fprintf(&text, "%d,%s,%d,%d,12,%s,%d\n", 40+i, key, len(key), 100+i, name, i)
		seconds := time.Duration(i) * time.Second
		want = append(want, Request{Key: []byte(key), Op: ops[i], Size: 100 + i, Count: 1, Time: seconds, TTL: seconds})
	}
	expect(t, text.String(), want...)
	expect(t, "Cluster 4, March\n\n"+strings.ReplaceAll(text.String(), "\n", "\r\n"), want...)
	expect(t, utf16(t, unicode.LittleEndian, unicode.UseBOM, text.String()), want...)
	one := Request{Key: []byte("a"), Op: Set, Size: 5, Count: 1, TTL: time.Minute}
	expect(t, "timestamp,anonymized key,key size,value size,client id,operation,TTL\n3,a,1,5,2,set,60\n", one)
	expect(t, "3\ta\t1\t5\t2\tSET\t6.0E+01\n", one)
}

func TestTheClockNeverGoesBack(t *testing.T) {
	for stamps, want := range map[string][]time.Duration{
		"10|12|11|9|13":                            {0, 2 * time.Second, 2 * time.Second, 2 * time.Second, 3 * time.Second},
		"0.25|1.5|1e300":                           {0, 1250 * time.Millisecond, longest},
		"1700000000000000|1700000000000250":        {0, 250 * time.Microsecond},
		"2026-01-02 03:04:05|2026-01-02T03:05:05Z": {0, time.Minute},
	} {
		all, err := requests("time,key,ttl\n" + strings.ReplaceAll(stamps+"|", "|", ",k,1\n"))
		require.NoError(t, err)
		var got []time.Duration
		for _, req := range all {
			got = append(got, req.Time)
		}
		assert.Equal(t, want, got)
	}
}

func TestTimesAndTTLsCountOnlyTogether(t *testing.T) {
	expect(t, "time,key,size\nlast Tuesday,a,0\n", Request{Key: []byte("a"), Count: 1})
	r, err := NewReader(strings.NewReader("key,op,size,ttl\na,set,1,60\n"))
	require.NoError(t, err)
	assert.False(t, r.Timed)
	assert.Contains(t, strings.Join(r.Notes, "\n"), "passing over the TTLs")
}

func TestOracleGeneral(t *testing.T) {
	rng := testkit.Rand(t)
	// These first times look like a byte-order mark, like UTF-16 without one, and like the start of gzip.
	for _, first := range []uint32{0, 0xfeff, 0x00620061, 0x8b1f, rng.Uint32() | 1<<31 | 0xff} {
		var rows []oracleRow
		var want []Request
		for i := range 1 + rng.IntN(100) {
			row := oracleRow{first + uint32(i), rng.Uint64() >> rng.IntN(64), 1 + rng.Uint32N(1<<20), []int64{-1, math.MaxInt64, rng.Int64N(1e10)}[rng.IntN(3)]}
			rows = append(rows, row)
			want = append(want, Request{Key: binary.LittleEndian.AppendUint64(nil, row.ID), Size: int(row.Size), Count: 1})
		}
		expect(t, oracleGeneral(rows...), want...)
	}
}

func TestUTF32IsNotTakenForOracleGeneral(t *testing.T) {
	text, err := utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewEncoder().String("abcd\t5\n")
	require.NoError(t, err)
	expect(t, text, Request{Key: []byte("abcd"), Size: 5, Count: 1})
}

func TestErrorsInPublishedFormatsNameThePlaceAndTheCause(t *testing.T) {
	const get = "0,a,1,5,2,get,0\n"
	records := oracleGeneral(slices.Repeat([]oracleRow{{1, 2, 3, -1}}, 40)...)
	packed := inZstd(t, records)
	for content, want := range map[string]string{
		"0,a,1,5,2,frob,0\n":                         `line 1: the operation "frob" is not`,
		strings.Repeat(get, 50) + "0,a,1,5,2,gat,0":  `line 51: the operation "gat" is not`,
		"version,time,op,size,lbn\n1,1,35,0,9\n":     `line 2: the operation "35" is not`,
		"key,op,size\na,1,5\n":                       `line 2: the operation "1" is not`,
		"key,op,size\na,,5\n":                        "line 2: the operation is empty",
		get + "1,a,1,5":                              "line 2: it has 4 columns, but this format has 7",
		"0,a,1,5,2,\"set\n\",0\n" + get:              "line 1: a quoted cell",
		"0,a,1,x,2,get,0\n" + get:                    `line 1: the size "x" is not`,
		get + "soon,a,1,5,2,get,0\n":                 `line 2: the time "soon" is neither`,
		get + "NaN,a,1,5,2,get,0\n":                  `line 2: the time "NaN" is neither`,
		get + "0,a,1,5,2,set,-1\n":                   `line 2: the TTL "-1" is not`,
		get + "0,a,70000,5,2,get,0\n":                "line 2: the key size 70000 is 64 KiB or more",
		"key,op,size,op_count\na,GET,5,-2\n":         `line 2: the repeat count "-2" is not`,
		"key,op,size,op_count\na,GET,5,9999999999\n": "line 2: the repeat count 9999999999 is over",
		records[:len(records)-5]:                     "record 40: it has only 19 of its 24 bytes",
		records + strings.Repeat("x", 24):            "record 41: its next access is out of range",
		strings.Repeat("\x00", 48):                   "neither text nor oracleGeneral",
		packed[:len(packed)-6]:                       "the zstd data ends early",
		packed[:len(packed)-4] + "crc?":              "reading the zstd data",
		"\x28\xb5\x2f\xfd\x00\xa8\x01\x00\x00":       "zstd -dc --long=31",
		zipped(t, packed):                            "compressed twice",
	} {
		_, err := requests(content)
		require.ErrorContains(t, err, want)
	}
}
