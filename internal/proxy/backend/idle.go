package backend

import "bytes"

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

// keepName renames a connection that has outlived its generation, as a grouped pool's do. Others tell by it whose node this is.
func (c *Conn) keepName() {
	view := c.set.view
	if c.named == view.ConnGeneration() || view.Table == nil || c.retired || c.blocked != nil || !c.IsOpen() || c.isolating() {
		return
	}
	c.named = view.ConnGeneration()
	c.Do(func(reply []byte) {
		if bytes.HasPrefix(reply, []byte("-BUSY ")) {
			c.named = ""
		}
	}, "CLIENT", "SETNAME", c.set.pool.ConnName(view))
}
