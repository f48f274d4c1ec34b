package trace

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzReader(f *testing.F) {
	const twitter = "0,a,b,9,10,7,set,60\n5,a,b,9,0,7,get,0\n"
	binary := oracleGeneral(oracleRow{1, 2, 3, 2}, oracleRow{1, 2, 3, -1})
	for _, seed := range []string{
		"a,1\nb,2\n", "Title\n\nkey\tsize\r\n\"a\"\"\"\t1,000\r\n", "\xff\xfea\x00;\x001\x00", "\x1f\x8b\x08\x00",
		twitter, "version,time,op,size,lbn\n1,5,2a,512,7\n", "a,GET,5,2,40\n", "time,key,ttl\n2026-01-02 03:04:05,a,1e3\n",
		"op_time,key,key_size,op,op_count,size,cache_hits,ttl\n9,a,4,SET_LEASE,2,5,0,60\n",
		binary, inZstd(f, binary), inZstd(f, twitter),
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := NewReader(bytes.NewReader(data))
		var last Request
		// A few bytes of zstd can stand for gigabytes.
		for err == nil && last.Line < 1000 {
			var req Request
			if req, err = r.Next(); err != nil {
				break
			}
			require.NotEmpty(t, req.Key)
			require.LessOrEqual(t, req.Op, Delete)
			require.GreaterOrEqual(t, min(req.Size, req.Count), 0)
			require.GreaterOrEqual(t, req.Time, last.Time)
			require.GreaterOrEqual(t, req.Time+req.TTL, req.Time)
			require.True(t, r.Timed || req.Time == 0 && req.TTL == 0)
			require.Greater(t, req.Line, last.Line)
			last = req
		}
	})
}
