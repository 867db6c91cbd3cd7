package redistest

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// maxHeld is how many bytes one direction of a connection buffers before the
// relay stops reading from the sender.
const maxHeld = 64 << 20

// Relay forwards TCP connections to a target, and fails on request as a
// network does. Faults add up until Heal.
type Relay struct {
	Addr string

	t      testing.TB
	target atomic.Pointer[string]
	wg     sync.WaitGroup

	mu           sync.Mutex // guards what follows, and every link and stream
	changed      sync.Cond
	listener     net.Listener // nil while cut
	links        map[*link]struct{}
	holdRequests bool
	holdReplies  bool
}

// link is one client's connection and its twin to the target.
type link struct {
	client, target *net.TCPConn
	held, cut      bool
}

// stream is what one side of a link has sent and the other has yet to get.
type stream struct {
	pending []byte
	ended   bool
}

// NewRelay starts a relay to target on a free loopback port.
func NewRelay(t testing.TB, target string) *Relay {
	t.Helper()
	r := &Relay{Addr: FreeAddr(t), t: t, links: make(map[*link]struct{})}
	r.Repoint(target)
	r.changed.L = &r.mu
	r.Heal()
	t.Cleanup(func() {
		r.Cut()
		r.wg.Wait()
	})
	return r
}

// Cut closes all connections, drops what they held, and refuses new ones.
func (r *Relay) Cut() {
	r.update(func() {
		if r.listener != nil {
			r.listener.Close()
			r.listener = nil
		}
		for l := range r.links {
			l.cut = true
			l.close()
		}
	})
}

// Hold keeps connections open, new ones too, but delivers nothing either way,
// not even the news that one side has closed.
func (r *Relay) Hold() { r.update(func() { r.holdRequests, r.holdReplies = true, true }) }

// Repoint sends new connections to another target, as a changed host name does. Open ones stay as they are.
func (r *Relay) Repoint(target string) { r.target.Store(&target) }

// HoldReplies is Hold for what the target sends only.
func (r *Relay) HoldReplies() { r.update(func() { r.holdReplies = true }) }

// HoldOpen is Hold for the connections relayed so far only.
func (r *Relay) HoldOpen() {
	r.update(func() {
		for l := range r.links {
			l.held = true
		}
	})
}

// Heal undoes every fault and delivers what was held, even if its sender has
// closed since.
func (r *Relay) Heal() {
	r.t.Helper()
	r.update(func() {
		r.holdRequests, r.holdReplies = false, false
		for l := range r.links {
			l.held = false
		}
		if r.listener == nil {
			listener, err := net.Listen("tcp", r.Addr)
			Must(r.t, err)
			r.listener = listener
			r.wg.Go(func() { r.accept(listener) })
		}
	})
}

func (r *Relay) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.changed.Broadcast()
}

// when waits until ready holds or l is cut, then runs change under the same lock.
func (r *Relay) when(l *link, ready func() bool, change func()) {
	r.update(func() {
		for !l.cut && !ready() {
			r.changed.Wait()
		}
		change()
	})
}

func (r *Relay) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		target, err := net.DialTimeout("tcp", *r.target.Load(), waitTimeout)
		if err != nil {
			client.Close()
			continue
		}
		l := &link{client: client.(*net.TCPConn), target: target.(*net.TCPConn)}
		r.update(func() {
			if r.listener != listener { // cut while dialling
				l.close()
				return
			}
			r.links[l] = struct{}{}
			r.wg.Go(func() { r.serve(l) })
		})
	}
}

func (r *Relay) serve(l *link) {
	var requests, replies stream
	var wg sync.WaitGroup
	wg.Go(func() { r.receive(l, l.client, &requests) })
	wg.Go(func() { r.receive(l, l.target, &replies) })
	wg.Go(func() {
		r.deliver(l, &requests, l.target, &r.holdRequests)
		_ = l.target.CloseWrite() // replies may still be on their way
	})
	r.deliver(l, &replies, l.client, &r.holdReplies)
	l.client.Close()
	wg.Wait()
	l.target.Close()
	r.update(func() { delete(r.links, l) })
}

// receive reads even while held: left in the kernel, the bytes of a sender that
// resets its connection could be lost.
func (r *Relay) receive(l *link, from net.Conn, s *stream) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		r.when(l, func() bool { return len(s.pending) < maxHeld }, func() {
			s.pending = append(s.pending, buf[:n]...)
			s.ended = err != nil
		})
		if err != nil {
			return
		}
	}
}

func (r *Relay) deliver(l *link, s *stream, to net.Conn, hold *bool) {
	ready := func() bool { return !*hold && !l.held && (len(s.pending) > 0 || s.ended) }
	for done := false; !done; {
		var data []byte
		r.when(l, ready, func() {
			data = s.pending
			s.pending = nil
			done = s.ended || l.cut
		})
		// If the receiver is gone, the other direction ends the link once it has
		// delivered what that side last sent.
		_, _ = to.Write(data)
	}
}

func (l *link) close() {
	l.client.Close()
	l.target.Close()
}
