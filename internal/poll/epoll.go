//go:build linux && !portable

package poll

import "golang.org/x/sys/unix"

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
	events := when[uint32](want&Read != 0, unix.EPOLLIN) | when[uint32](want&Write != 0, unix.EPOLLOUT)
	return unix.EpollCtl(s.fd, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (s *set) wait(ms int, p *Poller) error {
	n, err := unix.EpollWait(s.fd, s.ready[:], ms)
	for _, e := range s.ready[:max(n, 0)] {
		p.report(int(e.Fd), e.Events&unix.EPOLLIN != 0, e.Events&unix.EPOLLOUT != 0, e.Events&(unix.EPOLLERR|unix.EPOLLHUP) != 0)
	}
	return err
}
