package event

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/ideaproxy/ideaproxy/internal/poll"
	"github.com/ideaproxy/ideaproxy/internal/proxy/buffer"
)

// MaxTransfer is the most that one system call moves, so that a huge value does not hold up a turn.
const MaxTransfer = 8 << 20

// Socket is a descriptor that never blocks, and what has been read from it. The zero value is closed.
type Socket struct {
	In buffer.Buffer

	loop    *Loop // nil unless it is open
	fd      int
	watched poll.Mode
}

// Open has the loop watch fd, and tell h when it is ready. It closes fd if it fails.
func (s *Socket) Open(l *Loop, fd int, h Handler) error {
	if err := l.poller.Add(fd, poll.Read); err != nil {
		unix.Close(fd)
		return err
	}
	for len(l.handlers) <= fd {
		l.handlers = append(l.handlers, nil)
	}
	l.handlers[fd] = h
	*s = Socket{loop: l, fd: fd, watched: poll.Read}
	return nil
}

// IsOpen reports whether the socket is between Open and Close.
func (s *Socket) IsOpen() bool { return s.loop != nil }

// FD is the descriptor.
func (s *Socket) FD() int { return s.fd }

// Close drops the descriptor, and whatever is left in In.
func (s *Socket) Close() {
	s.loop.poller.Drop(s.fd)
	s.loop.handlers[s.fd] = nil
	s.loop.Buffers.Release(&s.In)
	*s = Socket{}
}

// CloseWrite tells the peer that nothing more will come.
func (s *Socket) CloseWrite() error { return unix.Shutdown(s.fd, unix.SHUT_WR) }

// Watch says what the handler is to be told of.
func (s *Socket) Watch(read, write bool) error {
	var want poll.Mode
	if read {
		want |= poll.Read
	}
	if write {
		want |= poll.Write
	}
	if want == s.watched {
		return nil
	}
	s.watched = want
	return s.loop.poller.Change(s.fd, want)
}

// AwaitsRoom reports whether it is watched for writing, as it is when the last write did not take all.
func (s *Socket) AwaitsRoom() bool { return s.watched&poll.Write != 0 }

// Fill reads once into In. It makes a block's room only when under a quarter of one is left, since that copies what is there.
func (s *Socket) Fill(block int) (int, error) {
	if len(s.In.Room()) < block/4 {
		s.loop.Buffers.Reserve(&s.In, block)
	}
	room := s.In.Room()
	n, err := poll.ReadFD(s.fd, room[:min(len(room), s.loop.maxRead)])
	if n > 0 {
		s.In.Extend(n)
		return n, nil
	}
	s.loop.Buffers.Consume(&s.In, 0) // frees the block if it is still empty
	if err == nil {
		return 0, io.EOF
	}
	return 0, unlessTransient(err)
}

// Send writes once, and returns how much of data the socket took. A full socket is no error.
func (s *Socket) Send(data []byte) (int, error) {
	if len(data) == 0 {
		return 0, nil
	}
	n, err := poll.WriteFD(s.fd, data[:min(len(data), MaxTransfer)])
	if err != nil {
		return 0, unlessTransient(err)
	}
	return n, nil
}

func unlessTransient(err error) error {
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
		return nil
	}
	return err
}
