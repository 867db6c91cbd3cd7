package client

import (
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/proxy/hold"
	"github.com/ideaproxy/ideaproxy/internal/proxy/reply"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// Handler serves one family of commands. It sends or answers cmd and returns nil, or else says why it must wait
// or fail; see package hold. A command that has waited is given to it afresh, so it must keep nothing that may have gone stale.
type Handler func(c *Client, cmd *Command) *hold.Reason

// Command is the command being dispatched. A loop has one, so its slices last only until the Handler returns.
type Command struct {
	resp.Command
	Spec   *command.Spec // nil if it is unknown
	Values int           // that it asks for; see Spec.Values
	Fresh  bool          // this is its first dispatch

	keys [][]byte
}

// Keys returns the command's keys, as slices of Args.
func (cmd *Command) Keys() [][]byte {
	cmd.keys = cmd.Spec.AppendKeys(cmd.keys[:0], cmd.Args)
	return cmd.keys
}

// Rewrite changes what is sent. The client's input stays as it was.
func (cmd *Command) Rewrite(args [][]byte) {
	cmd.Args = args
	cmd.Frame = resp.AppendCommand(nil, args...)
}

// front is what is known of the command at the front of a client's input, from one dispatch to the next.
type front struct {
	size     int
	spec     *command.Spec
	began    time.Duration // when it was first dispatched; 0 if it has not been
	asked    bool          // see AskOnce
	cleanups []func()
}

func (f *front) finish() {
	for _, cleanup := range f.cleanups {
		cleanup()
	}
	*f = front{}
}

// Next parses the command at the front into cmd. It reports false if there is none, or if it may not go yet.
func (c *Client) Next(cmd *Command) bool {
	if !c.mayRun() {
		return false
	}
	var err error
	if c.front.size, err = c.parser.Parse(c.socket.In.Bytes(), &cmd.Command); err != nil {
		c.front.spec = nil
		c.front.began = c.Now()
		c.ReplyError("ERR " + err.Error())
		c.quit = true
		c.malformed = true
	}
	if c.front.size == 0 {
		return false
	}
	cmd.Fresh = c.front.began == 0
	if cmd.Fresh {
		c.front.began = c.Now()
	}
	c.wait.abort = nil
	return true
}

// CountAs says which command is at the front, for the statistics.
func (c *Client) CountAs(spec *command.Spec) { c.front.spec = spec }

// Size is the bytes of the command at the front, as the client sent it.
func (c *Client) Size() int { return c.front.size }

// Offset is how many bytes of the client's input came before that command.
func (c *Client) Offset() int64 { return c.offset }

// Ahead returns the input behind that command.
func (c *Client) Ahead() []byte { return c.socket.In.Bytes()[c.front.size:] }

// Defer has cleanup run once that command is done with, or the client has gone.
func (c *Client) Defer(cleanup func()) {
	if c.Closed() {
		cleanup()
	} else {
		c.front.cleanups = append(c.front.cleanups, cleanup)
	}
}

// Advance drops the command at the front, which has been sent or answered.
func (c *Client) Advance() {
	c.set.loop.Buffers.Consume(&c.socket.In, c.front.size)
	c.offset += int64(c.front.size)
	c.wait.since = 0
	c.front.finish()
}

// Reply answers the command at the front from the proxy itself.
func (c *Client) Reply(data []byte) {
	c.set.counters.Answered(c.front.spec, c.Now()-c.front.began, data)
	c.Replies.Push(data)
}

// ReplyError is Reply for an error, which starts with its code.
func (c *Client) ReplyError(message string) { c.Reply(resp.AppendError(nil, message)) }

// Expect takes the place of the reply to the command at the front.
func (c *Client) Expect() *reply.Slot {
	s := c.Replies.Add()
	s.Spec = c.front.spec
	s.Began = c.front.began
	return s
}

// ExpectValues is Expect for a node's reply, which counts against the client's window.
func (c *Client) ExpectValues(values int) *reply.Slot {
	s := c.Expect()
	s.Charge = c.window.Charge(values)
	return s
}

// ExpectsLarge reports whether the client's recent values were large.
func (c *Client) ExpectsLarge() bool { return c.window.Guess() >= reply.Large }

// Answered counts a node's reply, and gives its room in the window back.
func (c *Client) Answered(t *reply.Ticket, data []byte) {
	c.set.counters.Answered(t.Spec, c.Now()-t.Began, data)
	c.window.Credit(t.Charge, len(data), c.wait.state != running)
	if t.Sample != nil {
		c.set.counters.Keys.Weigh(t.Sample, len(data), c.Now())
	}
}
