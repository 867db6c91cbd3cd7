// Package event owns one loop's sockets, its clock and its mailbox. It moves bytes, and must not know what they mean.
// Everything in it belongs to the loop's goroutine, except Loop.Post.
package event

import (
	"sync"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
)

// Loop is what every part of one event loop shares. The zero value serves a test that has no socket.
type Loop struct {
	Now      time.Duration // since the server started, as of this turn
	NextTick time.Duration // when time-outs are next checked; whoever needs that sooner lowers it
	Buffers  buffer.Allocator

	started  time.Time
	maxRead  int
	poller   *poll.Poller
	handlers []Handler // by descriptor
	events   []poll.Event

	mu     sync.Mutex
	inbox  []func()
	closed bool
}

// Handler owns a socket.
type Handler interface {
	Ready(mode poll.Mode)
}

// NewLoop returns a loop whose clock counts from started, and whose reads take at most maxRead bytes.
func NewLoop(started time.Time, maxRead int) (*Loop, error) {
	poller, err := poll.New()
	if err != nil {
		return nil, err
	}
	return &Loop{started: started, maxRead: maxRead, poller: poller}, nil
}

// Wait blocks until a socket is ready, something is posted or the timeout passes. It then sets the clock.
func (l *Loop) Wait(timeout time.Duration) {
	var err error
	if l.events, err = l.poller.Wait(timeout); err != nil {
		panic(err) // only a bad descriptor or argument, which is a bug
	}
	l.Now = time.Since(l.started)
}

// HandleEvents calls the handler of each socket that Wait found ready.
func (l *Loop) HandleEvents() {
	for _, e := range l.events {
		if h := l.handlers[e.FD]; h != nil { // an earlier handler may have closed it
			h.Ready(e.Ready)
		}
	}
}

// Post has the loop run f, and reports false if the loop has ended. Any goroutine may call it.
func (l *Loop) Post(f func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return false
	}
	l.inbox = append(l.inbox, f)
	if len(l.inbox) == 1 {
		l.poller.Wake()
	}
	return true
}

// TakePosted returns what has been posted since it was last called, oldest first.
func (l *Loop) TakePosted() []func() {
	l.mu.Lock()
	defer l.mu.Unlock()
	inbox := l.inbox
	l.inbox = nil
	return inbox
}

// RefusePosts makes every later Post fail.
func (l *Loop) RefusePosts() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
}

// Close frees the poller, after RefusePosts.
func (l *Loop) Close() { l.poller.Close() }
