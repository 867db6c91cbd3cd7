package backend

// keepAlive keeps the node from closing an idle connection. A command that
// crossed the closing would fail, since there is no telling whether it ran.
func (c *Conn) keepAlive() {
	limit := c.node.Link.KeepAlive()
	if limit == 0 || !c.IsOpen() || !c.pending.empty() || c.set.loop.Now-c.progress < limit {
		return
	}
	if c.lender != nil && c.borrower == nil { // a spare one is not worth the traffic
		c.disconnect("")
		return
	}
	c.Do(nil, "PING")
}
