package explorer

import (
	"bytes"
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// command is a Redis command and its arguments.
type command []string

func (c command) name() string { return strings.ToUpper(c[0]) }

// harmless are commands whose effect does not outlast their connection. Any other is taken to write.
var harmless = []string{
	"CLIENT-GETNAME", "CLIENT-ID", "CLIENT-LIST", "CLIENT-SETNAME", "CLIENT-TRACKING", "COMMAND", "CONFIG-GET", "DBSIZE",
	"DUMP", "EXISTS", "FCALL_RO", "FUNCTION-DUMP", "FUNCTION-LIST", "GET", "HELLO", "HGETALL", "HKEYS", "HSCAN", "INFO",
	"MEMORY-USAGE", "PING", "PTTL", "SCAN", "SELECT", "TYPE", "WAIT", "XREAD",
}

func (c command) writes() bool { return !slices.Contains(harmless, c.label()) }

// isVerb tells an argument that says what a script is to do from its keys, numbers and random names.
func isVerb(arg string) bool {
	return len(arg) >= 3 && len(arg) <= 10 && !strings.ContainsFunc(arg, func(r rune) bool { return r < 'a' || r > 'z' })
}

// label names the command without the arguments that differ from run to run.
func (c command) label() string {
	switch c.name() {
	case "CLIENT", "CONFIG", "FUNCTION", "MEMORY", "SCRIPT":
		return c.name() + "-" + strings.ToUpper(c[1])
	case "EVALSHA":
		script := c[1][:4]
		verb := slices.IndexFunc(c[2:], isVerb)
		if verb < 0 {
			return script
		}
		return script + "-" + c[2+verb]
	}
	return c.name()
}

// request is the commands that a proxy sent at once on one connection: the first half of a round trip.
type request struct {
	server   string // the name of the server that it is for
	frames   []byte
	commands []command
}

// label names the request by its server and its first command.
func (r request) label() string { return r.server + "." + r.commands[0].label() }

func (r request) writes() bool { return slices.ContainsFunc(r.commands, command.writes) }

// greetings are commands that set a connection up, and learn nothing that another proxy can change.
var greetings = []string{"CLIENT-ID", "CLIENT-SETNAME", "HELLO", "INFO", "SELECT"}

// preparatory reports whether the request only sets up its connection, in a way that no other proxy looks at.
// To be held before it is the same as to be held before the next.
func (r request) preparatory() bool {
	if slices.ContainsFunc(r.commands, func(c command) bool { return !slices.Contains(greetings, c.label()) }) {
		return false
	}
	switch r.commands[0].label() {
	case "CLIENT-SETNAME":
		renames := len(r.commands) == 1
		return !renames && r.contains("/"+string(node.Control)+"/") // such a connection is never fenced
	case "HELLO", "SELECT":
		return true
	}
	return false
}

func (r request) contains(text string) bool { return bytes.Contains(r.frames, []byte(text)) }

// cutRequest takes the whole commands at the start of a stream, and returns the rest.
func cutRequest(server string, stream []byte) (request, []byte, error) {
	r := request{server: server}
	for {
		var parser resp.Parser
		var parsed resp.Command
		n, err := parser.Parse(stream, &parsed)
		if n == 0 || err != nil {
			return r, stream, err
		}
		c := make(command, len(parsed.Args))
		for i, arg := range parsed.Args {
			c[i] = string(arg)
		}
		r.commands = append(r.commands, c)
		r.frames = append(r.frames, stream[:n]...)
		stream = stream[n:]
	}
}
