package explorer

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// call is a client's command, with what it means for the keys.
type call struct {
	command command
	reads   []string          // the keys whose values it answers with
	writes  map[string]string // the values that it gives keys
}

func gets(keys ...string) (calls []call) {
	for _, key := range keys {
		calls = append(calls, call{command: command{"GET", key}, reads: []string{key}})
	}
	return calls
}

func deletes(keys ...string) (calls []call) {
	for _, key := range keys {
		calls = append(calls, call{command: command{"DEL", key}, writes: map[string]string{key: absent}})
	}
	return calls
}

// client uses one proxy, and records in the history what it sees.
type client struct {
	name    string
	socket  string
	history *history
}

func (c client) sets(keys ...string) (calls []call) {
	for _, key := range keys {
		value := c.history.newValue()
		calls = append(calls, call{command: command{"SET", key, value}, writes: map[string]string{key: value}})
	}
	return calls
}

// inTurn makes each call once the one before it is answered.
func (c client) inTurn(ctx context.Context, calls []call) error {
	for i := range calls {
		_, err := c.pipeline(ctx, calls[i:i+1])
		if err != nil {
			return err
		}
	}
	return nil
}

// pipeline sends the calls at once on a new connection. It returns those that failed, and the first error.
func (c client) pipeline(ctx context.Context, calls []call) (failed []call, first error) {
	conn, err := net.Dial("unix", c.socket)
	if err != nil {
		return calls, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var frames []byte
	for _, next := range calls {
		frames = resp.AppendCommand(frames, next.command...)
	}
	start := c.history.clock.now()
	_, _ = conn.Write(frames) // a failure shows in the replies
	replies := replyReader{conn: conn}
	for _, next := range calls {
		reply, err := replies.next()
		if err == nil {
			c.recordAnswer(next, reply, span{start, c.history.clock.now()})
			continue
		}
		c.recordFailure(next, start)
		failed = append(failed, next)
		if first == nil {
			first = fmt.Errorf("%v through the %s proxy: %w", next.command, c.name, err)
		}
	}
	return failed, first
}

func (c client) recordAnswer(answered call, reply resp.Value, s span) {
	values := reply.Elems
	if values == nil {
		values = []resp.Value{reply}
	}
	for i, key := range answered.reads {
		c.history.add(key, event{span: s, action: read, value: string(values[i].Text), client: c.name})
	}
	c.recordWrites(answered, s)
}

func (c client) recordWrites(answered call, s span) {
	for key, value := range answered.writes {
		c.history.add(key, event{span: s, action: write, value: value, client: c.name})
	}
}

func (c client) recordFailure(failed call, start int64) {
	for key, value := range failed.writes {
		c.history.add(key, event{span: span{start, never}, action: maybeWrite, value: value, client: c.name})
	}
}

type replyReader struct {
	conn    net.Conn
	scanner resp.Scanner
	stream  []byte
}

// next returns the next reply. An error reply is an error.
func (r *replyReader) next() (resp.Value, error) {
	for {
		n, err := r.scanner.Scan(r.stream)
		if err != nil {
			return resp.Value{}, err
		}
		if n > 0 {
			reply, err := resp.Decode(r.stream[:n])
			r.stream = r.stream[n:]
			if reply.Kind == '-' {
				err = errors.New(string(reply.Text))
			}
			return reply, err
		}
		buffer := make([]byte, 1024)
		n, err = r.conn.Read(buffer)
		if err != nil {
			return resp.Value{}, err
		}
		r.stream = append(r.stream, buffer[:n]...)
	}
}
