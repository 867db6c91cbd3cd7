package proxy

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

const (
	maxBacklog  = 1 << 20 // bytes a node has not taken, before commands for it wait
	redialEvery = 100 * time.Millisecond
)

// backend is a loop's connection to a node. Commands are written only to a
// live connection, and fail with it. None is kept for the next one: by then
// its unit may have moved.
type backend struct {
	socket
	node     *pool.Node
	identity pool.Socket
	stats    *NodeStats
	scanner  resp.Scanner
	resp3    bool
	fault    error // found in a reply; those behind it cannot be trusted

	head, tail     *request
	sent, answered uint64
	progress       time.Duration // when the node last showed life
	pausedAt       time.Duration // since when it is not read; 0 if it is
	unflushed      bool
	part           int // its place in the command being split

	dialing  bool
	dialErr  error
	redialAt time.Duration
	retired  bool // out of the view; it closes when its replies are in
	finished bool // closed for good

	// Of a shared connection.
	private int
	spare   []*backend

	// Of a private one.
	shared  *backend
	owner   *client
	blocked *blocked

	// Of a feed.
	lane    *lane
	wanted  time.Duration // when the view last had its node
	greeted uint64        // the count of answers by which it is subscribed
}

// refresh takes the pool's latest view.
func (l *loop) refresh() {
	old := l.view
	if l.view = l.pool.View(); l.view.Layout == old.Layout {
		return
	}
	previous := l.slots
	clear(l.slots[:])
	for _, b := range l.backends {
		b.retired = true
	}
	for _, n := range l.view.Nodes {
		b := previous[n.ID%store.IDSpace]
		if b == nil || b.node.ID != n.ID || b.node.Link != n.Link || l.view.Generation != old.Generation {
			b = &backend{stats: l.statsOf(n.Name)}
			l.backends = append(l.backends, b)
		}
		b.node, b.retired, l.slots[n.ID%store.IDSpace] = n, false, b
	}
	for _, b := range l.backends {
		if b.shared != nil {
			b.node, b.retired = b.shared.node, b.shared.retired
		}
	}
	l.nextTick = 0
}

// backendOf returns nil for a node that the view does not have.
func (l *loop) backendOf(id uint32) *backend {
	if b := l.slots[id%store.IDSpace]; b != nil && b.node.ID == id {
		return b
	}
	return nil
}

// tendBackends times out, redials and retires connections.
func (l *loop) tendBackends() {
	for _, b := range l.backends {
		l.expire(b, l.timeoutOf(b))
		switch {
		case b.shared != nil:
			b.finished = l.tendPrivate(b)
		case b.retired && b.head == nil && b.private == 0:
			l.disconnect(b, "")
			b.finished = true
		case b.node.Link.Err() == nil:
			l.connect(b)
		}
	}
	// Only now, because tending one backend may look through the others.
	l.backends = slices.DeleteFunc(l.backends, func(b *backend) bool { return b.finished })
}

// timeoutOf is how long a node may be silent on a connection, or 0 for ever.
func (l *loop) timeoutOf(b *backend) time.Duration {
	switch {
	case b.blocked != nil && !b.blocked.interrupted:
		return 0
	case b.retired:
		return l.pool.Patience
	}
	return l.pool.Config.Timeout
}

// expire closes a connection whose server has been replaced, or has been silent for the timeout, if there is one.
func (l *loop) expire(b *backend, timeout time.Duration) {
	if run := b.node.Link.RunID(); b.open && run != "" && run != b.identity.RunID {
		l.disconnect(b, fmt.Sprintf("ERR node %s was restarted or replaced", b.node.Name))
	} else if b.head != nil && timeout > 0 && l.now-max(b.head.sent, b.progress) >= timeout {
		b.stats.TimedOut++
		l.disconnect(b, fmt.Sprintf("ERR node %s did not answer within %v", b.node.Name, timeout))
	}
}

// usable says why nothing can be sent to the node now, or is nil.
func (l *loop) usable(b *backend) *hold {
	link := b.node.Link
	if b.open && !link.Unsettled() {
		if b.out.len() >= maxBacklog {
			return holdForRoom
		}
		return nil
	}
	err := link.Err()
	if err == nil {
		l.connect(b)
		err = b.dialErr
	}
	if err != nil {
		return nodeDown(b, err)
	}
	return &hold{untilPatience, "ERR node " + b.node.Name + " does not answer"}
}

func nodeDown(b *backend, cause error) *hold {
	if node.HasCode(cause, "BUSY") || node.HasCode(cause, "LOADING") {
		return refuse(cause.Error())
	}
	return &hold{untilFailed, fmt.Sprintf("ERR cannot reach node %s: %v", b.node.Name, cause)}
}

func (l *loop) connect(b *backend) {
	if b.open || b.dialing || b.retired || l.now < b.redialAt || b.node.FormerAddr != "" {
		return
	}
	b.dialing = true
	p, layout, link := l.pool, l.view.Layout, b.node.Link
	dial := func() (pool.Socket, error) { return p.Connect(layout, link) }
	if b.lane != nil {
		dial = link.Listen
	}
	optional := b.shared != nil || b.lane != nil && len(b.lane.topics) == 0 // a client's wish, which the reserve is not for
	go func() {
		s, err := dial()
		if err == nil && optional {
			if err = l.server.spareFile(s.FD); err != nil {
				unix.Close(s.FD)
			}
		}
		if !l.post(func() { l.connected(b, s, err) }) && err == nil {
			unix.Close(s.FD)
		}
	}()
}

func (l *loop) connected(b *backend, s pool.Socket, err error) {
	b.dialing = false
	switch {
	case err == nil && b.retired:
		unix.Close(s.FD)
	case err == nil:
		former := b.identity
		b.identity, b.resp3, b.progress = s, false, l.now
		if err = l.attach(&b.socket, s.FD, b); err == nil {
			b.stats.Connections++
			b.stats.TotalConnections++
		}
		if err == nil && b.lane != nil {
			l.catchUp(b, former.RunID)
		}
	}
	if b.dialErr = err; err != nil {
		b.redialAt = l.now + redialEvery
	}
	if errors.Is(err, store.ErrStale) { // the next view or the next dial will do better
		b.dialErr = nil
	}
}
