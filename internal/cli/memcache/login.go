package memcache

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"
)

// maxLogin is the most bytes of a user's name and password together. It is well within a connection's own buffer, so a
// client that has not logged in borrows nothing.
const maxLogin = 2 << 10

// Users is the names and passwords that may log in.
type Users struct{ digests [][sha256.Size]byte }

// ParseUsers reads memcached's password file, which has a line of USER:PASSWORD for each.
func ParseUsers(file []byte) (*Users, error) {
	users := new(Users)
	for i, line := range strings.Split(string(file), "\n") {
		line = strings.TrimSuffix(line, "\r")
		name, password, _ := strings.Cut(line, ":")
		switch {
		case line == "":
			continue
		case name == "" || password == "":
			return nil, fmt.Errorf("line %d is not USER:PASSWORD", i+1)
		case strings.ContainsAny(name, " \x00") || strings.Contains(password, "\x00"):
			return nil, fmt.Errorf("line %d has a space in the user's name, or a NUL, which a client cannot send", i+1)
		case len(line) > maxLogin:
			return nil, fmt.Errorf("line %d is over %d B", i+1, maxLogin)
		}
		users.digests = append(users.digests, digest([]byte(name), []byte(password)))
	}
	if len(users.digests) == 0 {
		return nil, errors.New("it has no USER:PASSWORD line")
	}
	return users, nil
}

func digest(name, password []byte) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%d:%s%s", len(name), name, password))
}

// admits reports whether a name and a password are right, in a time that tells nothing about the right ones.
func (u *Users) admits(name, password []byte) bool {
	given, matches := digest(name, password), 0
	for _, known := range u.digests {
		matches |= subtle.ConstantTimeCompare(given[:], known[:])
	}
	return matches == 1
}

// logIn checks a name and a password. A failure also ends an earlier login.
func (c *conn) logIn(name, password []byte) {
	s := c.server
	s.count(logins, 1)
	c.loggedIn = s.opts.Users.admits(name, password)
	if !c.loggedIn {
		s.count(failedLogins, 1)
		s.opts.Logger.Info("a login failed", "client", c.RemoteAddr())
	}
}

// logInByText answers any line from a client that has not logged in. A login is a set of any key to "USER PASSWORD".
func (c *conn) logInByText(r *request) error {
	switch {
	case r.verb != set || r.refusal != "":
		return c.refuse(r, notLoggedIn)
	case r.dataLen > maxLogin:
		return c.refuse(r, badLogin)
	}
	block, err := c.readBlock(r.dataLen + len(crlf))
	if err != nil {
		return err
	}
	login, ok := bytes.CutSuffix(block[headerLen:], []byte(crlf))
	if !ok {
		return c.answer(r, badChunk)
	}
	name, password, _ := bytes.Cut(login, []byte(" "))
	c.logIn(name, password)
	if !c.loggedIn {
		return c.answer(r, badLogin)
	}
	return c.answer(r, stored)
}

// logInBySASL answers the binary protocol's SASL commands. The one mechanism is PLAIN, of RFC 4616, whose only message
// is an identity to act as, the user's name and the password, with NULs between them. All users have the same rights,
// so the identity is ignored.
func (c *conn) logInBySASL(p *packet) error {
	const mechanism = "PLAIN"
	switch {
	case c.server.opts.Users == nil: // clients take this to mean that they need no login
		return c.refusePacket(p, codeUnknownCommand, "Unknown command")
	case p.command.action == listMechanisms:
		return c.queuePacket(p, response{value: []byte(mechanism)})
	case string(p.key) != mechanism || p.valueLen > 2*maxLogin:
		return c.refusePacket(p, codeNotLoggedIn, "Auth failure: the mechanism must be PLAIN, and its message at most 4 KiB")
	}
	block, err := c.readBlock(int(p.valueLen))
	if err != nil {
		return err
	}
	_, login, _ := bytes.Cut(block[headerLen:], []byte{0})
	name, password, _ := bytes.Cut(login, []byte{0})
	c.logIn(name, password)
	if !c.loggedIn {
		return c.queueError(p, codeNotLoggedIn, "Auth failure.")
	}
	return c.queuePacket(p, response{value: []byte("Authenticated")})
}
