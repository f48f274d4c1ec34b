package memcache

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func startWithUsers(t *testing.T) fixture {
	t.Helper()
	users, err := ParseUsers([]byte("ann:open: sesame\r\n\nbob:hunter2"))
	require.NoError(t, err)
	f := start(t, Options{Users: users, Stop: func() { t.Error("shutdown was run") }})
	require.NoError(t, f.cache.Set([]byte("a"), []byte("1")))
	return f
}

func TestNoTextCommandWorksBeforeALogin(t *testing.T) {
	f := startWithUsers(t)
	commands := []string{"add a 0 0 2|mn|", "ms a 2|mn|", "set a x 0 2|mn|"}
	for name, v := range verbs {
		if v != quit && v != metaSet {
			commands = append(commands, name+"|", name+" a|", name+" a 1|")
		}
	}
	c := f.dial()
	c.send(strings.Join(commands, "") + "get" + strings.Repeat(" a", ownBuffer) + "|")
	assert.Equal(t, strings.Repeat(lines(notLoggedIn), len(commands)+1), c.last())
	f.dial().expect(setOf("x", "bob hunter2")+"get a x|", "STORED|"+aIsThere)
}

func TestATextLoginNeedsTheUsersOwnPassword(t *testing.T) {
	f := startWithUsers(t)
	c := f.dial()
	for _, login := range []string{"ann hunter2", "bob hunter", "bob", "", "bo bhunter2", xs(70000)} {
		c.send(setOf("x", login) + "get a|")
	}
	c.expect(setOf("x", "ann open: sesame")+"mg a v|", strings.Repeat(lines(badLogin, notLoggedIn), 6)+"STORED|VA 1|1|")
	assert.EqualValues(t, 5, f.counts[failedLogins].Load())
}

func TestNoBinaryCommandWorksBeforeALogin(t *testing.T) {
	f := startWithUsers(t)
	for opcode, command := range commands {
		if a := command.action; a == listMechanisms || a == authenticate || a == hangUp {
			continue
		}
		m := message{opcode: byte(opcode), extras: make([]byte, command.extrasLen)}
		if command.key == required {
			m.key = "a"
		}
		conn := &script{input: []byte(m.String()), piece: 100}
		f.newConn(conn).serve()
		assert.Equal(t, codeNotLoggedIn, readMessage(t, strings.NewReader(string(conn.output))).code, opcode)
	}

	c := f.dial()
	logIn := func(mechanism, login string) code {
		return c.call(message{opcode: opAuth, key: mechanism, value: login}).code
	}
	assert.Equal(t, "PLAIN", c.call(message{opcode: opMechanisms}).value)
	assert.Equal(t, codeNotLoggedIn, logIn("CRAM-MD5", "\x00bob\x00hunter2"))
	assert.Equal(t, codeNotLoggedIn, logIn("PLAIN", xs(70000)))
	assert.Zero(t, logIn("PLAIN", "\x00bob\x00hunter2"))
	assert.Equal(t, "1", c.call(message{opcode: opGet, key: "a"}).value)
	assert.Equal(t, codeNotLoggedIn, logIn("PLAIN", "bob\x00ann\x00hunter2"))
	assert.Equal(t, codeNotLoggedIn, c.call(message{opcode: opGet, key: "a"}).code, "a failed login ends the last")
}

func TestABadPasswordFileIsRefused(t *testing.T) {
	for file, want := range map[string]string{
		"": "no USER:PASSWORD", "a:b\nsecret": "line 2 is not", "a:": "line 1 is not", ":b": "line 1 is not", "a b:c": "a space", "a:" + xs(maxLogin): "is over",
	} {
		_, err := ParseUsers([]byte(file))
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "secret")
	}
}
