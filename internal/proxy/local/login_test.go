package local

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

func TestHelloChangesTheProtocolOnlyIfAllOfItIsRight(t *testing.T) {
	login := config.Login{User: "app", Password: "secret"}
	for args, want := range map[string]struct {
		start   string // of the reply, or of the error
		session client.Session
	}{
		"3 AUTH app secret SETNAME me": {"%7", client.Session{Protocol: resp.RESP3, LoggedIn: true, Name: "me"}},
		"2 auth app secret":            {"*14", client.Session{LoggedIn: true}},
		"3":                            {start: "NOAUTH"},
		"3 AUTH app wrong":             {start: "WRONGPASS"},
		"3 AUTH default secret":        {start: "WRONGPASS"},
		"4 AUTH app secret":            {start: "NOPROTO"},
		"03":                           {start: "ERR Protocol version"},
		"3 AUTH app secret SETNAME":    {"ERR Syntax error in HELLO option 'SETNAME'", client.Session{LoggedIn: true}},
	} {
		var s client.Session
		reply, h := hello(&s, login, "7.0.0", bytes.Fields([]byte(args)))
		if h != nil {
			reply = []byte(h.Error)
		}
		if !strings.HasPrefix(string(reply), want.start) || s != want.session {
			t.Errorf("HELLO %s: %q, and the session is %+v", args, reply, s)
		}
	}
}
