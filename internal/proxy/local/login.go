package local

import (
	"crypto/sha256"
	"crypto/subtle"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

func (f *Family) login() config.Login { return f.backends.Pool().Config.ForClients() }

func auth(s *client.Session, login config.Login, args [][]byte) *hold.Reason {
	switch {
	case len(args) > 2:
		return hold.Syntax
	case len(args) == 1 && login.Password == "":
		return hold.Refuse("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	}
	user := []byte("default")
	if len(args) == 2 {
		user = args[0]
	}
	rightUser := sameSecret(user, login.User)
	rightPassword := sameSecret(args[len(args)-1], login.Password)
	if !rightUser || !rightPassword && login.Password != "" {
		return hold.Refuse("WRONGPASS invalid username-password pair or user is disabled.")
	}
	s.LoggedIn = true
	return nil
}

// sameSecret compares digests, so that its time tells nothing of how much was right, or of the length.
func sameSecret(given []byte, secret string) bool {
	a, b := sha256.Sum256(given), sha256.Sum256([]byte(secret))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}

func hello(s *client.Session, login config.Login, redisVersion string, args [][]byte) ([]byte, *hold.Reason) {
	protocol := s.Protocol
	if len(args) > 0 {
		switch version, ok := command.Integer(args[0]); {
		case !ok:
			return nil, hold.Refuse("ERR Protocol version is not an integer or out of range")
		case version == 2:
			protocol = resp.RESP2
		case version == 3:
			protocol = resp.RESP3
		default:
			return nil, hold.Refuse("NOPROTO unsupported protocol version")
		}
		args = args[1:]
	}
	for len(args) > 0 {
		var h *hold.Reason
		switch {
		case command.Is(args[0], "auth") && len(args) >= 3:
			h = auth(s, login, args[1:3])
			args = args[3:]
		case command.Is(args[0], "setname") && len(args) >= 2:
			h = setName(s, args[1])
			args = args[2:]
		default:
			h = hold.Refuse("ERR Syntax error in HELLO option '" + quote(args[0]) + "'")
		}
		if h != nil {
			return nil, h
		}
	}
	if !s.LoggedIn {
		return nil, hold.Refuse("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time")
	}
	s.Protocol = protocol
	reply := resp.AppendArray(nil, 14)
	if protocol == resp.RESP3 {
		reply = resp.AppendHeader(nil, '%', 7)
	}
	words := func(words ...string) {
		for _, word := range words {
			reply = resp.AppendBulk(reply, word)
		}
	}
	words("server", "redis", "version", redisVersion, "proto")
	reply = resp.AppendInt(reply, protocol.Version())
	words("id")
	reply = resp.AppendInt(reply, s.ID)
	words("mode", "standalone", "role", "master", "modules")
	return resp.AppendArray(reply, 0), nil
}
