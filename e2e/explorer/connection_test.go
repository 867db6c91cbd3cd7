package explorer

import (
	"net"
	"sync"
)

const readSize = 4 << 10

// connection is one of a proxy's connections, as its network relays it.
type connection struct {
	network   *network
	server    string
	proxy     net.Conn
	replyHeld bool // guarded by the network's mu

	mu         sync.Mutex
	unanswered []exchange
}

// relay returns once the server has closed its end, and so will run nothing more.
func (c *connection) relay(addr string) {
	defer c.network.update(func() { delete(c.network.connections, c) })
	defer c.proxy.Close()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	defer server.Close()
	c.network.relays.Go(func() {
		c.relayRequests(server)
		_ = server.(*net.TCPConn).CloseWrite() // the server runs what it has, and then closes
	})
	c.relayReplies(server)
}

func (c *connection) relayRequests(server net.Conn) {
	buffer := make([]byte, readSize)
	var stream []byte
	for {
		n, err := c.proxy.Read(buffer)
		if err != nil {
			return
		}
		var r request
		r, stream, err = cutRequest(c.server, append(stream, buffer[:n]...))
		if err != nil {
			return
		}
		if len(r.commands) == 0 {
			continue
		}
		if !c.network.passRequest(c, r) {
			return
		}
		c.noteSent(r)
		_, err = server.Write(r.frames)
		if err != nil {
			return
		}
	}
}

func (c *connection) relayReplies(server net.Conn) {
	buffer := make([]byte, readSize)
	for {
		n, err := server.Read(buffer)
		if n > 0 {
			c.noteAnswered()
		}
		c.network.passReply(c) // a frozen proxy does not notice a close either
		if err != nil {
			return
		}
		_, _ = c.proxy.Write(buffer[:n]) // if the proxy has gone, the server's close follows
	}
}

func (c *connection) noteSent(r request) {
	if c.server == directoryName {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unanswered = append(c.unanswered, exchange{request: r, span: span{start: c.network.traffic.clock.now()}})
}

// noteAnswered records requests only now, since one sent on a connection that was fenced never runs.
func (c *connection) noteAnswered() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.network.traffic.add(c.unanswered)
	c.unanswered = nil
}
