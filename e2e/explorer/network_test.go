package explorer

import (
	"net"
	"sync"
)

// verdict is what a network does with a request.
type verdict int

const (
	deliver     verdict = iota
	holdRequest         // the server gets it at release
	holdReply           // the server runs it now, and the proxy hears at release
	holdAndStop         // holdRequest, and in the same instant all of the proxy's traffic stops
)

// network is all that one proxy can reach: a relay to each server.
type network struct {
	sockets string // the start of the relays' paths
	traffic *traffic
	relays  sync.WaitGroup

	mu          sync.Mutex
	changed     *sync.Cond
	judge       func(request) verdict // or nil; called with mu held
	frozen      bool                  // nothing passes, as if the proxy had got SIGSTOP
	stalled     map[string]bool       // servers to and from which nothing passes
	unreachable map[string]bool       // servers to which connections fail
	dead        bool                  // connections to every server fail
	replyWaits  bool                  // the reply that holdReply asked for has come
	released    bool                  // nothing is held any more
	listeners   []net.Listener
	connections map[*connection]bool
}

// newNetwork starts a relay to each of the nodes' servers, given as addresses by name.
func newNetwork(sockets string, servers map[string]string, t *traffic) (*network, error) {
	n := &network{
		sockets:     sockets,
		traffic:     t,
		stalled:     map[string]bool{},
		unreachable: map[string]bool{},
		connections: map[*connection]bool{},
	}
	n.changed = sync.NewCond(&n.mu)
	for name, addr := range servers {
		listener, err := net.Listen("unix", n.path(name))
		if err != nil {
			n.close()
			return nil, err
		}
		n.listeners = append(n.listeners, listener)
		n.relays.Go(func() { n.accept(listener, name, addr) })
	}
	return n, nil
}

// path is what the proxy dials to reach a server. Thousands of schedules would use up the TCP ports.
func (n *network) path(server string) string { return n.sockets + "-" + server }

func (n *network) accept(listener net.Listener, server, addr string) {
	for {
		proxy, err := listener.Accept()
		if err != nil {
			return
		}
		n.connect(proxy, server, addr)
	}
}

// connect relays a new connection of the proxy's, unless the server is out of reach.
func (n *network) connect(proxy net.Conn, server, addr string) {
	c := &connection{network: n, server: server, proxy: proxy}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.severed(c) {
		proxy.Close()
		return
	}
	n.connections[c] = true
	n.relays.Go(func() { c.relay(addr) })
}

// update makes a change, and wakes the relays that wait for one.
func (n *network) update(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
	n.changed.Broadcast()
}

// watch has judge decide on each request from now on, as the proxy sends it.
func (n *network) watch(judge func(request) verdict) { n.update(func() { n.judge = judge }) }

// stall stops or restarts the traffic to and from one server.
func (n *network) stall(server string, stalled bool) {
	n.update(func() { n.stalled[server] = stalled })
}

// thaw restarts the traffic that holdAndStop stopped, but for the request itself.
func (n *network) thaw() { n.update(func() { n.frozen = false }) }

// release lets everything go on that is held, frozen or stalled.
func (n *network) release() {
	n.update(func() {
		n.judge = nil
		n.frozen = false
		n.released = true
		clear(n.stalled)
	})
}

// setReachable breaks or mends the way to one server.
func (n *network) setReachable(server string, reachable bool) {
	n.update(func() { n.unreachable[server] = !reachable })
	n.hangUp()
}

// kill cuts the proxy off for good. A held request is on the wire already, and arrives at release.
func (n *network) kill() {
	n.update(func() { n.dead = true })
	n.hangUp()
}

func (n *network) hangUp() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c := range n.connections {
		if n.severed(c) {
			c.proxy.Close()
		}
	}
}

func (n *network) severed(c *connection) bool { return n.dead || n.unreachable[c.server] }

// awaitHeldReply returns once the server has run the request that got the verdict holdReply.
func (n *network) awaitHeldReply() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for !n.replyWaits {
		n.changed.Wait()
	}
}

// awaitClosed returns once the servers have run all that a killed proxy sent. Call release first.
func (n *network) awaitClosed() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(n.connections) > 0 {
		n.changed.Wait()
	}
}

func (n *network) close() {
	n.kill()
	n.release()
	for _, listener := range n.listeners {
		listener.Close()
	}
	n.relays.Wait()
}

// passRequest waits until a request may go on, and reports whether it does.
func (n *network) passRequest(c *connection, r request) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	v := deliver
	if n.judge != nil {
		v = n.judge(r)
	}
	switch v {
	case deliver:
		return n.awaitFlow(c)
	case holdReply:
		c.replyHeld = true
		return true
	case holdAndStop:
		n.frozen = true
	}
	for !n.released {
		n.changed.Wait()
	}
	return true
}

// passReply waits until the proxy may hear from the server.
func (n *network) passReply(c *connection) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if c.replyHeld {
		n.replyWaits = true
		n.changed.Broadcast()
	}
	for c.replyHeld && !n.released {
		n.changed.Wait()
	}
	n.awaitFlow(c)
}

func (n *network) awaitFlow(c *connection) bool {
	for (n.frozen || n.stalled[c.server]) && !n.severed(c) {
		n.changed.Wait()
	}
	return !n.severed(c)
}
