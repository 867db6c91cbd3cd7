// Package poll owns the event loops' raw sockets and their readiness, and never looks at the bytes they carry.
// It uses epoll on Linux, and poll(2) elsewhere or with the build tag "portable". Readiness is level-triggered.
package poll

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Mode is a set of ways for a socket to be ready.
type Mode uint8

// Broken is reported whether or not it was asked for.
const (
	Read Mode = 1 << iota
	Write
	Broken
)

// Event is one ready socket.
type Event struct {
	FD    int
	Ready Mode
}

// Poller watches sockets. Only Wake may be called from other goroutines.
type Poller struct {
	set    set
	pipe   [2]int
	events []Event
}

// New returns a Poller that watches nothing yet.
func New() (*Poller, error) {
	p := &Poller{}
	if err := unix.Pipe(p.pipe[:]); err != nil {
		return nil, os.NewSyscallError("pipe", err)
	}
	err := p.set.open()
	for _, fd := range p.pipe {
		unix.CloseOnExec(fd)
		err = errors.Join(err, unix.SetNonblock(fd, true))
	}
	if err = errors.Join(err, p.Add(p.pipe[0], Read)); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

// Add starts watching fd.
func (p *Poller) Add(fd int, want Mode) error { return p.set.add(fd, want) }

// Change replaces what fd is watched for.
func (p *Poller) Change(fd int, want Mode) error { return p.set.change(fd, want) }

// Drop stops watching fd and closes it.
func (p *Poller) Drop(fd int) {
	p.set.remove(fd)
	unix.Close(fd)
}

// Wait blocks until a socket is ready, Wake is called or the timeout passes.
// The events last until the next call.
func (p *Poller) Wait(timeout time.Duration) ([]Event, error) {
	p.events = p.events[:0]
	ms := int((max(timeout, 0) + time.Millisecond - 1) / time.Millisecond)
	if err := p.set.wait(ms, p); err != nil && !errors.Is(err, unix.EINTR) {
		return nil, os.NewSyscallError("poll", err)
	}
	return p.events, nil
}

func (p *Poller) report(fd int, readable, writable, broken bool) {
	if fd == p.pipe[0] {
		var wakes [64]byte
		_, _ = unix.Read(fd, wakes[:])
		return
	}
	p.events = append(p.events, Event{fd, bitIf(readable, Read) | bitIf(writable, Write) | bitIf(broken, Broken)})
}

func bitIf[T Mode | uint32 | int16](on bool, bit T) T {
	if on {
		return bit
	}
	return 0
}

// Wake ends the current or the next Wait.
func (p *Poller) Wake() {
	_, _ = unix.Write(p.pipe[1], []byte{0}) // a full pipe wakes it as well
}

// Close frees the poller. The sockets it watches stay open.
func (p *Poller) Close() {
	p.set.close()
	unix.Close(p.pipe[0])
	unix.Close(p.pipe[1])
}

// Detach takes conn's socket away from the Go runtime, and closes conn.
// The socket stays non-blocking.
func Detach(conn net.Conn) (fd int, err error) {
	defer conn.Close()
	var dupErr error
	err = withFD(conn, func(old uintptr) { fd, dupErr = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(err, dupErr)
}

// Number returns the descriptor of conn's socket, which stays conn's, or -1.
func Number(conn net.Conn) int {
	number := -1
	_ = withFD(conn, func(fd uintptr) { number = int(fd) })
	return number
}

// withFD calls f with the descriptor of a connection or a file, unless that is closed or has none.
func withFD(conn io.Closer, f func(fd uintptr)) error {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return errors.New("not a socket")
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(f)
}
