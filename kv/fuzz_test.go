package kv

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/swapcache/swapcache/internal/engine/keyhash"
	"github.com/swapcache/swapcache/swap"
)

func FuzzEntryHead(f *testing.F) {
	for _, expiry := range []swap.Time{swap.Never, 1} {
		e := make(rawEntry, 64)
		e.setKey(0, []byte("key"))
		e.setValue([]byte("value"), expiry, plainRole)
		f.Add([]byte(e[:e.headLen()]), 5)
	}
	s := new(Store)
	s.hasher.Init(keyhash.Options{})
	f.Fuzz(func(t *testing.T, head []byte, valueLen int) {
		if e := rawEntry(head[:len(head):len(head)]); e.isHeadOf(0, valueLen) {
			require.NoError(t, checkKey(e.key()))
			if e.len() != len(head)+valueLen { // so it is compressed
				require.Greater(t, e.len(), len(head)+valueLen)
				require.LessOrEqual(t, e.len()-len(head), min(maxValueLen, valueLen*10_000))
			}
			require.Equal(t, e.role() == descriptorRole, uint8(s.recordHash(e)) == savedDescriptorTag)
			e.revision() // which must stay within the head
		}
	})
}

func FuzzSettings(f *testing.F) {
	f.Add(append([]byte(labelMarks[modes{}]), make([]byte, 30)...))
	f.Fuzz(func(t *testing.T, label []byte) {
		if _, dir, err := decodeSettings(label); err == nil {
			require.Equal(t, string(label[len(label)-len(dir):]), dir)
		}
	})
}
