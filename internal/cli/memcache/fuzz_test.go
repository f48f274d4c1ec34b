package memcache

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzParse(f *testing.F) {
	for _, d := range slices.Concat(dialogues, metaDialogues) {
		for line := range strings.SplitSeq(d.send[:min(len(d.send), 600)], "|") {
			f.Add([]byte(line))
		}
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		r := parse(line)
		words := bytes.FieldsFunc(line, func(c rune) bool { return c == ' ' })
		number := func(i, bits int) uint64 {
			n, err := strconv.ParseUint(strings.TrimPrefix(string(words[i]), "+"), 10, bits)
			require.NoError(t, err)
			return n
		}
		require.GreaterOrEqual(t, r.dataLen, 0)
		if r.noreply {
			require.Equal(t, "noreply", string(words[len(words)-1]))
		}
		if r.refusal != "" || r.verb.isMeta() { // FuzzMetaFlags has the rest of those
			return
		}
		require.False(t, r.hangUp)
		require.Equal(t, verbs[string(words[0])], r.verb)
		require.Equal(t, r.verb.stores(), r.hasData)
		switch r.verb {
		case get, gets, gat, gats:
			for key := range bytes.SplitSeq(r.key, []byte(" ")) {
				require.LessOrEqual(t, len(key), maxKeyLen)
			}
			return
		case flushAll, stats, version, verbosity, quit, lruCrawler, refreshCerts, shutdown:
			return
		case incr, decr:
			require.Equal(t, number(2, 64), r.number)
		case cas:
			require.Equal(t, number(5, 64), r.number)
		}
		require.Equal(t, words[1], r.key)
		require.LessOrEqual(t, len(r.key), maxKeyLen)
		if r.hasData {
			require.EqualValues(t, number(2, 32), r.flags)
			require.EqualValues(t, number(4, 31), r.dataLen)
		}
	})
}

func FuzzMetaFlags(f *testing.F) {
	for _, d := range metaDialogues {
		for line := range strings.SplitSeq(d.send[:min(len(d.send), 600)], "|") {
			f.Add([]byte(line))
		}
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		r := parse(line)
		if !r.verb.isMeta() || r.verb == metaNoOp || r.refusal != "" {
			return
		}
		require.Equal(t, r.verb == metaSet, r.hasData)
		var m metaRequest
		if m.parse(r.verb, r.key, r.args, new([maxKeyLen]byte)) != "" {
			return
		}
		key := r.key
		if m.has('b') {
			var err error
			key, err = base64.StdEncoding.DecodeString(string(key))
			require.NoError(t, err)
		}
		require.Equal(t, key, m.key)
		require.NotEmpty(t, m.key)

		words := bytes.FieldsFunc(r.args, func(c rune) bool { return c == ' ' })
		require.Len(t, words, m.count)
		numbers := map[byte]uint64{'C': m.cas, 'D': m.delta, 'J': m.initial, 'F': uint64(m.clientFlags)}
		for i, word := range words {
			require.Equal(t, word[0], m.order[i])
			require.True(t, m.has(word[0]))
			if got, ok := numbers[word[0]]; ok {
				want, err := strconv.ParseUint(strings.TrimPrefix(string(word[1:]), "+"), 10, 64)
				require.NoError(t, err)
				require.Equal(t, want, got)
			}
		}
	})
}

// fuzzServer returns a function that gives an empty server some input in pieces, and returns its output.
func fuzzServer(f *testing.F) func(t *testing.T, input []byte, piece uint8) []byte {
	f.Helper()
	s := start(f, Options{MaxItem: 1 << 10})
	return func(t *testing.T, input []byte, piece uint8) []byte {
		t.Helper()
		require.NoError(t, s.flusher.flush(0))
		conn := &script{input: input, piece: int(piece) + 1}
		s.newConn(conn).serve()
		require.Zero(t, s.requests.inUse()+s.replies.inUse()+s.workspace.inUse()+s.readAheads.inUse())
		return conn.output
	}
}

// Whatever the commands, each reply is a line, followed by just the data that it announces.
func FuzzTextSession(f *testing.F) {
	for _, d := range slices.Concat(dialogues, metaDialogues) {
		f.Add([]byte(wire(d.send[:min(len(d.send), 600)])), uint8(6))
	}
	run := fuzzServer(f)
	f.Fuzz(func(t *testing.T, input []byte, piece uint8) {
		for rest := string(run(t, append([]byte("mn\n"), input...), piece)); rest != ""; {
			line, after, ok := strings.Cut(rest, "\n")
			require.True(t, ok)
			words := strings.Split(strings.TrimSuffix(line, "\r"), " ")
			if at, ok := map[string]int{"VA": 1, "VALUE": 3}[words[0]]; ok {
				n, err := strconv.Atoi(words[at])
				require.NoError(t, err)
				after, ok = strings.CutPrefix(after[n:], crlf)
				require.True(t, ok)
			}
			rest = after
		}
	})
}

// Whatever the packets, the responses are whole, and answer the requests in their order.
func FuzzBinarySession(f *testing.F) {
	for _, d := range binaryDialogues {
		var input []byte
		for _, m := range d.send {
			input = append(input, m.String()...)
		}
		f.Add(input[:min(len(input), 2000)], uint8(6))
	}
	run := fuzzServer(f)
	f.Fuzz(func(t *testing.T, input []byte, piece uint8) {
		input = append([]byte(message{opcode: opNoOp}.String()), input...)
		for output := bytes.NewReader(run(t, input, piece)); output.Len() > 0; {
			response := readMessage(t, output)
			for {
				require.GreaterOrEqual(t, len(input), packetHeaderLen, "no request is left for %+v", response)
				p := parsePacket(input)
				if p.opcode == response.opcode && p.opaque == response.opaque {
					break
				}
				require.True(t, p.framed())
				input = input[packetHeaderLen+p.extrasLen+p.keyLen+int(p.valueLen):]
			}
		}
	})
}
