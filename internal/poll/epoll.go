//go:build linux && !portable

package poll

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

type set struct {
	fd    int
	ready [256]unix.EpollEvent
}

func (s *set) open() (err error) {
	s.fd, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return err
}

func (s *set) close() { unix.Close(s.fd) }

func (s *set) add(fd int, want Mode) error    { return s.control(unix.EPOLL_CTL_ADD, fd, want) }
func (s *set) change(fd int, want Mode) error { return s.control(unix.EPOLL_CTL_MOD, fd, want) }
func (s *set) remove(fd int)                  { _ = s.control(unix.EPOLL_CTL_DEL, fd, 0) }

func (s *set) control(op, fd int, want Mode) error {
	events := bitIf[uint32](want&Read != 0, unix.EPOLLIN) | bitIf[uint32](want&Write != 0, unix.EPOLLOUT)
	return unix.EpollCtl(s.fd, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (s *set) wait(ms int, p *Poller) error {
	r, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(s.fd), uintptr(unsafe.Pointer(&s.ready[0])), uintptr(len(s.ready)), 0, 0, 0)
	n, err := result(r, errno)
	if n == 0 && ms != 0 {
		n, err = unix.EpollWait(s.fd, s.ready[:], ms)
	}
	for _, e := range s.ready[:max(n, 0)] {
		p.report(int(e.Fd), e.Events&unix.EPOLLIN != 0, e.Events&unix.EPOLLOUT != 0, e.Events&(unix.EPOLLERR|unix.EPOLLHUP) != 0)
	}
	return err
}

// Calls that cannot block bypass the Go scheduler. It takes a slow one for a
// blocked one, and the threads it then wakes cost more than the call.

// ReadFD reads from a non-blocking socket into a buffer that is not empty.
func ReadFD(fd int, b []byte) (int, error) { return transfer(unix.SYS_READ, fd, b) }

// WriteFD writes to one from such a buffer.
func WriteFD(fd int, b []byte) (int, error) { return transfer(unix.SYS_WRITE, fd, b) }

func transfer(call uintptr, fd int, b []byte) (int, error) {
	n, _, errno := unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)))
	return result(n, errno)
}

func result(n uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
