package memcache

import (
	"bytes"
	"encoding/binary"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	opGet, opSet, opAdd, opReplace, opDelete, opIncr, opDecr, opQuit = 0, 1, 2, 3, 4, 5, 6, 7
	opFlush, opGetQ, opNoOp, opVersion, opGetK, opGetKQ              = 8, 9, 0xa, 0xb, 0xc, 0xd
	opAppend, opStat, opSetQ, opAddQ, opDeleteQ, opIncrQ, opPrependQ = 0xe, 0x10, 0x11, 0x12, 0x14, 0x15, 0x1a
	opTouch, opGAT, opGATQ, opMechanisms, opAuth                     = 0x1c, 0x1d, 0x1e, 0x20, 0x21
)

// message is a request or a response.
type message struct {
	opcode     byte
	code       code
	opaque     uint32
	cas        uint64
	extras     []byte
	key, value string
}

// String returns the message as a request.
func (m message) String() string {
	header := make([]byte, 24)
	header[0], header[1], header[4] = 0x80, m.opcode, byte(len(m.extras))
	binary.BigEndian.PutUint16(header[2:], uint16(len(m.key)))
	binary.BigEndian.PutUint32(header[8:], uint32(len(m.extras)+len(m.key)+len(m.value)))
	binary.BigEndian.PutUint32(header[12:], m.opaque)
	binary.BigEndian.PutUint64(header[16:], m.cas)
	return string(header) + string(m.extras) + m.key + m.value
}

func readMessage(tb testing.TB, r io.Reader) message {
	tb.Helper()
	header := make([]byte, 24)
	_, err := io.ReadFull(r, header)
	require.NoError(tb, err)
	require.EqualValues(tb, 0x81, header[0])
	body := make([]byte, binary.BigEndian.Uint32(header[8:]))
	_, err = io.ReadFull(r, body)
	require.NoError(tb, err)
	keyAt := int(header[4])
	valueAt := keyAt + int(binary.BigEndian.Uint16(header[2:]))
	return message{
		opcode: header[1], code: code(binary.BigEndian.Uint16(header[6:])), opaque: binary.BigEndian.Uint32(header[12:]), cas: binary.BigEndian.Uint64(header[16:]),
		extras: append([]byte(nil), body[:keyAt]...), key: string(body[keyAt:valueAt]), value: string(body[valueAt:]),
	}
}

func (c client) call(m message) message {
	c.tb.Helper()
	_, err := io.WriteString(c, m.String())
	require.NoError(c.tb, err)
	return readMessage(c.tb, c.replies)
}

func words(numbers ...uint32) (extras []byte) {
	for _, n := range numbers {
		extras = binary.BigEndian.AppendUint32(extras, n)
	}
	return extras
}

func storeOf(opcode byte, key, value string) message {
	return message{opcode: opcode, extras: words(7, 0), key: key, value: value}
}

func hitOf(opcode byte, key, value string) message {
	return message{opcode: opcode, extras: words(7), key: key, value: value}
}

// In these dialogues, uniques and the texts of errors are not compared.
var binaryDialogues = []struct {
	name       string
	send, want []message
}{
	{
		"set and get",
		[]message{{opcode: opGet, key: "a b\r\n", opaque: 5}, {opcode: opGetK, key: "b"}, storeOf(opSet, "a b\r\n", "hi"), {opcode: opGet, key: "a b\r\n"}, {opcode: opGetK, key: "a b\r\n"}},
		[]message{{opcode: opGet, code: codeNotFound, opaque: 5}, {opcode: opGetK, code: codeNotFound, key: "b"}, {opcode: opSet}, hitOf(opGet, "", "hi"), hitOf(opGetK, "a b\r\n", "hi")},
	},
	{
		"conditions",
		[]message{storeOf(opReplace, "a", "0"), {opcode: opAppend, key: "a"}, storeOf(opAdd, "a", "1"), storeOf(opAdd, "a", "2"), {opcode: opDelete, key: "a", cas: 1}, {opcode: opDelete, key: "a"}},
		[]message{{opcode: opReplace, code: codeNotFound}, {opcode: opAppend, code: codeNotStored}, {opcode: opAdd}, {opcode: opAdd, code: codeExists}, {opcode: opDelete, code: codeExists}, {opcode: opDelete}},
	},
	{
		"quiet commands tell only of failures and hits",
		[]message{
			storeOf(opSetQ, "a", "1"), storeOf(opAddQ, "a", "2"), {opcode: opPrependQ, key: "a", value: "4"}, {opcode: opIncrQ, key: "a", extras: words(0, 1, 0, 0, 0)},
			{opcode: opGetQ, key: "b"}, {opcode: opGATQ, key: "b", extras: words(9)}, {opcode: opGetKQ, key: "a"}, {opcode: opDeleteQ, key: "a"}, {opcode: opDeleteQ, key: "a"}, {opcode: opNoOp},
		},
		[]message{{opcode: opAddQ, code: codeExists}, hitOf(opGetKQ, "a", "42"), {opcode: opDeleteQ, code: codeNotFound}, {opcode: opNoOp}},
	},
	{
		"arithmetic",
		[]message{
			{opcode: opIncr, key: "a", extras: words(0, 1, 0, 9, 1<<32-1)}, {opcode: opIncr, key: "a", extras: words(0, 1, 0, 9, 0)}, {opcode: opDecr, key: "a", extras: words(0, 2, 0, 0, 0)},
			storeOf(opSetQ, "a", "x"), {opcode: opIncr, key: "a", extras: words(0, 1, 0, 0, 0)},
		},
		[]message{{opcode: opIncr, code: codeNotFound}, {opcode: opIncr, value: string(words(0, 9))}, {opcode: opDecr, value: string(words(0, 7))}, {opcode: opIncr, code: codeNotANumber}},
	},
	{
		"expiry",
		[]message{
			storeOf(opSetQ, "a", "1"), {opcode: opTouch, key: "a", extras: words(9)}, {opcode: opGAT, key: "a", extras: words(1<<32 - 1)}, {opcode: opTouch, key: "a", extras: words(9)},
			{opcode: opSetQ, key: "a", extras: words(0, 1<<32-1)}, {opcode: opGetQ, key: "a"}, storeOf(opSetQ, "a", "1"), {opcode: opFlush}, {opcode: opGetQ, key: "a"},
		},
		[]message{hitOf(opTouch, "", ""), hitOf(opGAT, "", "1"), {opcode: opTouch, code: codeNotFound}, {opcode: opFlush}},
	},
	{
		"large values",
		[]message{storeOf(opSetQ, "a", xs(64<<10)), {opcode: opGet, key: "a"}, storeOf(opSetQ, "a", xs(64<<10+1)), {opcode: opGetQ, key: "a"}, {opcode: opNoOp}},
		[]message{hitOf(opGet, "", xs(64<<10)), {opcode: opSetQ, code: codeTooLarge}, {opcode: opNoOp}},
	},
	{
		"refused packets are skipped",
		[]message{
			{opcode: 0x7f, extras: words(1), key: "a", value: xs(20000)}, {opcode: opGet, key: xs(251)}, {opcode: opGet}, {opcode: opGet, key: "a", value: "1"},
			{opcode: opSet, key: "a", extras: make([]byte, 255)}, {opcode: opAuth, key: "PLAIN", value: "\x00a\x00b"}, {opcode: opStat, key: "nonsense"}, {opcode: opQuit}, {opcode: opNoOp},
		},
		[]message{
			{opcode: 0x7f, code: codeUnknownCommand}, {opcode: opGet, code: codeInvalid}, {opcode: opGet, code: codeInvalid}, {opcode: opGet, code: codeInvalid},
			{opcode: opSet, code: codeInvalid}, {opcode: opAuth, code: codeUnknownCommand}, {opcode: opStat, code: codeNotFound}, {opcode: opQuit},
		},
	},
}

func TestBinaryDialogues(t *testing.T) {
	f := start(t, Options{MaxItem: 64 << 10})
	for _, d := range binaryDialogues {
		t.Run(d.name, func(t *testing.T) {
			for _, piece := range []int{1, 7, 1 << 20} {
				require.NoError(t, f.cache.Clear())
				conn := &script{piece: piece}
				for _, m := range d.send {
					conn.input = append(conn.input, m.String()...)
				}
				f.newConn(conn).serve()
				var got []message
				for output := bytes.NewReader(conn.output); output.Len() > 0; {
					m := readMessage(t, output)
					if m.cas = 0; m.code != 0 {
						m.value = ""
					}
					got = append(got, m)
				}
				require.Equal(t, d.want, got, "read %d B at a time", piece)
			}
		})
	}
}

func TestTheProtocolsShareItemsAndUniques(t *testing.T) {
	f := start(t, Options{})
	packets, text := f.dial(), f.dial()
	write := storeOf(opSet, "a", "1")
	write.cas = packets.call(write).cas
	text.expect("gets a|", string(appendNumber([]byte("VALUE a 7 1 "), write.cas))+"|1|END|")
	next := packets.call(write)
	assert.Zero(t, next.code)
	assert.Equal(t, next.cas, packets.call(message{opcode: opGet, key: "a"}).cas)
	assert.Equal(t, codeExists, packets.call(write).code)
}

func TestAPacketThatCannotBeFramedEndsTheConnection(t *testing.T) {
	f := start(t, Options{})
	for at, wrong := range map[int]byte{0: 'g', 11: 0} { // the magic, and the body's length
		c, packet := f.dial(), []byte(message{opcode: opGet, key: "a"}.String())
		assert.Equal(t, Version, c.call(message{opcode: opVersion}).value)
		packet[at] = wrong
		c.send(string(packet))
		assert.Equal(t, codeInvalid, readMessage(t, c.replies).code)
		assert.Empty(t, c.last())
	}
}

func TestBinaryStats(t *testing.T) {
	c, got := start(t, Options{MaxConns: 7}).dial(), map[string]string{}
	for m := c.call(message{opcode: opStat}); m.key != ""; m = readMessage(t, c.replies) {
		got[m.key] = m.value
	}
	assert.Equal(t, "7", got["max_connections"])
}
