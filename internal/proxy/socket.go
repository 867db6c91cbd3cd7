package proxy

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/poll"
)

// maxTransfer is the most that one system call moves, so that a huge value does not hold up a turn.
const maxTransfer = 8 << 20

// socket is what clients and backends have in common.
type socket struct {
	fd      int
	open    bool
	noTouch bool // CLIENT NO-TOUCH is on
	watched poll.Mode
	in, out buffer
}

// handler owns a socket.
type handler interface {
	ready(l *loop, mode poll.Mode)
}

func (l *loop) attach(s *socket, fd int, h handler) error {
	if err := l.poller.Add(fd, poll.Read); err != nil {
		unix.Close(fd)
		return err
	}
	for len(l.handlers) <= fd {
		l.handlers = append(l.handlers, nil)
	}
	l.handlers[fd], s.fd, s.open, s.watched = h, fd, true, poll.Read
	return nil
}

func (l *loop) detach(s *socket) {
	l.poller.Drop(s.fd)
	l.handlers[s.fd] = nil
	l.stock.release(&s.in)
	l.stock.release(&s.out)
	*s = socket{}
}

// watch asks for readiness to write whenever there is something left to write.
func (l *loop) watch(s *socket, read bool) error {
	var want poll.Mode
	if read {
		want |= poll.Read
	}
	if s.out.len() > 0 {
		want |= poll.Write
	}
	if want == s.watched {
		return nil
	}
	s.watched = want
	return l.poller.Change(s.fd, want)
}

// fill reads once. It makes a block's room only when under a quarter of one is left, since that copies what is there.
func (l *loop) fill(s *socket, block int) (int, error) {
	if cap(s.in.b)-len(s.in.b) < block/4 {
		l.stock.grow(&s.in, block)
	}
	b := s.in.b
	n, err := poll.ReadFD(s.fd, b[len(b):min(cap(b), len(b)+l.server.options.MaxRead)])
	if n > 0 {
		s.in.b = b[:len(b)+n]
		return n, nil
	}
	l.stock.consume(&s.in, 0)
	if err == nil {
		return 0, io.EOF
	}
	return 0, unlessTransient(err)
}

// drain writes once.
func (l *loop) drain(s *socket) (int, error) {
	data := s.out.bytes()
	if len(data) == 0 {
		return 0, nil
	}
	n, err := poll.WriteFD(s.fd, data[:min(len(data), maxTransfer)])
	if err != nil {
		return 0, unlessTransient(err)
	}
	l.stock.consume(&s.out, n)
	return n, nil
}

func unlessTransient(err error) error {
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
		return nil
	}
	return err
}

// writeNow writes what it can of data that is not queued. An error comes again with the rest.
func (l *loop) writeNow(s *socket, data []byte) int {
	n, _ := poll.WriteFD(s.fd, data[:min(len(data), maxTransfer)])
	return max(n, 0)
}
