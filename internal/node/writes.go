package node

// probeKey is reserved, and never exists.
const probeKey = "ideaproxy:{}:probe"

// CheckWrites returns the node's refusal of a write, or nil if it takes them. The write that it tries has no effect.
func (c *Conn) CheckWrites() error {
	_, err := c.Do("SET", probeKey, "", "XX")
	return err
}
