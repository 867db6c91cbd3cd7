package e2e

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func replyInt(n int) string { return ":" + strconv.Itoa(n) + "\r\n" }

// replyValue is the reply to a GET. No test stores an empty value, so that stands for none.
func replyValue(value string) string {
	if value == "" {
		return "$-1\r\n"
	}
	return string(resp.AppendBulk(nil, value))
}

func isError(reply string) bool { return strings.HasPrefix(reply, "-") }

// client shows replies byte for byte, and never sends a command twice.
// Unlike a proxytest.Conn it outlives its proxy, and suits any goroutine.
type client struct {
	addr string
	conn net.Conn
}

func (c *client) connect() (err error) {
	if c.conn == nil {
		c.conn, err = net.DialTimeout("tcp", c.addr, hang)
	}
	return err
}

func (c *client) close() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// do sends a pipeline. With an error it returns the replies that came first.
func (c *client) do(commands ...[]string) (replies []string, err error) {
	if err := c.connect(); err != nil {
		return nil, err
	}
	var out, in []byte
	for _, args := range commands {
		out = resp.AppendCommand(out, args...)
	}
	_ = c.conn.SetDeadline(time.Now().Add(hang))
	_, err = c.conn.Write(out)
	var scanner resp.Scanner
	for err == nil && len(replies) < len(commands) {
		var n int
		if n, err = scanner.Scan(in); n > 0 {
			replies, in = append(replies, string(in[:n])), in[n:]
		} else if err == nil {
			in = slices.Grow(in, 256+8*len(commands))
			n, err = c.conn.Read(in[len(in):cap(in)])
			in = in[:len(in)+n]
		}
	}
	if err != nil {
		c.close()
	}
	return replies, err
}

// insist repeats idempotent commands until none fails: on a busy machine a healthy proxy may be fenced.
func (p *process) insist(commands [][]string) (all []string) {
	p.t.Helper()
	c := client{addr: p.addr}
	defer c.close()
	for batch := range slices.Chunk(commands, 1000) {
		for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
			replies, err := c.do(batch...)
			redistest.Must(p.t, err)
			failed := slices.IndexFunc(replies, isError)
			if failed < 0 {
				all = append(all, replies...)
				break
			}
			if time.Since(start) > hang {
				p.t.Fatalf("%q keeps failing: %q", batch[failed], replies[failed])
			}
		}
	}
	return all
}

// each returns one command for every key.
func each(verb string, keys []string) (commands [][]string) {
	for _, key := range keys {
		commands = append(commands, []string{verb, key})
	}
	return commands
}
