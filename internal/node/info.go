package node

import (
	"strconv"
	"strings"
)

// Info is the text of an INFO reply.
type Info string

// Field returns one value, or "".
func (i Info) Field(name string) string {
	_, value, _ := strings.Cut(string(i), "\n"+name+":")
	value, _, _ = strings.Cut(value, "\r")
	return value
}

// Int returns one number, or 0.
func (i Info) Int(name string) int64 {
	n, _ := strconv.ParseInt(i.Field(name), 10, 64)
	return n
}

// Load is how much a node holds.
type Load struct {
	Keys  int64
	Bytes int64 // the whole server's data, without its buffers
}

// Load reads the node's load.
func (c *Conn) Load() (Load, error) {
	c.Send("DBSIZE")
	c.Send("INFO", "memory")
	replies, err := c.ReceiveN(2)
	if err != nil {
		return Load{}, err
	}
	return Load{replies[0].Int, max(Info(replies[1].Text).Int("used_memory_dataset"), 0)}, nil
}
