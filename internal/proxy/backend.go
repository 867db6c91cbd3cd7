package proxy

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/poll"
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
	scanner  resp.Scanner

	head, tail     *request
	sent, answered uint64
	progress       time.Duration // when the node last showed life
	unflushed      bool
	part           int // its place in the command being split

	dialing  bool
	dialErr  error
	redialAt time.Duration
	retired  bool // out of the view; it closes when its replies are in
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
			b = &backend{}
			l.backends = append(l.backends, b)
		}
		b.node, b.retired, l.slots[n.ID%store.IDSpace] = n, false, b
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
	l.backends = slices.DeleteFunc(l.backends, func(b *backend) bool {
		timeout := l.pool.Config.Timeout
		if b.retired {
			timeout = l.pool.Patience
		}
		switch {
		case b.head != nil && timeout > 0 && l.now-max(b.head.sent, b.progress) >= timeout:
			l.disconnect(b, fmt.Sprintf("ERR node %s did not answer within %v", b.node.Name, timeout))
		case b.head == nil && b.retired:
			l.disconnect(b, "")
		case !b.open && b.node.Link.Err() == nil:
			l.connect(b)
		}
		return b.retired && !b.open
	})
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
	return refuse(fmt.Sprintf("ERR cannot reach node %s: %v", b.node.Name, cause))
}

func (l *loop) connect(b *backend) {
	if b.open || b.dialing || b.retired || l.now < b.redialAt {
		return
	}
	b.dialing = true
	layout, link := l.view.Layout, b.node.Link
	go func() {
		s, err := l.pool.Connect(layout, link)
		if !l.post(func() { l.connected(b, s, err) }) && err == nil {
			unix.Close(s.FD)
		}
	}()
}

func (l *loop) connected(b *backend, s pool.Socket, err error) {
	b.dialing, b.identity = false, s
	switch {
	case err == nil && b.retired:
		unix.Close(s.FD)
	case err == nil:
		err = l.attach(&b.socket, s.FD, b)
	}
	if b.dialErr = err; err != nil {
		b.redialAt = l.now + redialEvery
	}
	if errors.Is(err, store.ErrStale) { // the next view brings another backend
		b.dialErr = nil
	}
}

// send queues a frame whose reply completes r.
func (l *loop) send(b *backend, r *request, frame []byte) {
	if b.out.b == nil {
		l.stock.reserve(&b.out, max(len(frame), 16<<10))
	}
	l.stock.write(&b.out, frame)
	if b.head == nil {
		b.head = r
	} else {
		b.tail.behind = r
	}
	b.tail, r.sent = r, l.now
	b.sent++
	l.markUnflushed(b)
}

func (l *loop) markUnflushed(b *backend) {
	if !b.unflushed {
		b.unflushed, l.unflushed = true, append(l.unflushed, b)
	}
}

func (l *loop) flushBackends() {
	for _, b := range l.unflushed {
		if b.unflushed = false; !b.open {
			continue
		}
		n, err := l.drain(&b.socket)
		if n > 0 && b.watched&poll.Write != 0 { // it had been full, so the node is reading
			b.progress = l.now
		}
		if err == nil {
			err = l.watch(&b.socket, true)
		}
		if err != nil {
			l.lose(b, err)
		}
	}
	l.unflushed = l.unflushed[:0]
}

func (b *backend) ready(l *loop, mode poll.Mode) {
	if mode&poll.Write != 0 {
		l.markUnflushed(b)
	}
	if mode&(poll.Read|poll.Broken) == 0 {
		return
	}
	n, err := l.fill(&b.socket, 64<<10)
	if n > 0 {
		b.progress = l.now
		err = l.receive(b)
	}
	if err != nil {
		l.lose(b, err)
	}
}

func (l *loop) receive(b *backend) error {
	for b.in.len() > 0 {
		size, err := b.scanner.Scan(b.in.bytes())
		if size == 0 {
			return err
		}
		if b.head == nil {
			return errors.New("it sent a reply to no command")
		}
		l.deliver(b.pop(), b.in.bytes()[:size])
		l.stock.consume(&b.in, size)
	}
	return nil
}

func (b *backend) pop() *request {
	r := b.head
	b.head, r.behind = r.behind, nil
	b.answered++
	return r
}

func (l *loop) lose(b *backend, cause error) {
	if errors.Is(cause, io.EOF) {
		cause = errors.New("closed by the node")
	}
	b.node.Link.Suspect()
	l.disconnect(b, fmt.Sprintf("ERR lost the connection to node %s: %v", b.node.Name, cause))
}

// disconnect closes the connection, and answers its commands with an error.
func (l *loop) disconnect(b *backend, message string) {
	if !b.open {
		return
	}
	l.detach(&b.socket)
	if b.scanner = (resp.Scanner{}); b.head == nil {
		return
	}
	b.node.Link.Abandon(b.identity)
	reply := resp.AppendError(nil, message+"; the command may or may not have run")
	for b.head != nil {
		l.deliver(b.pop(), reply)
	}
}
