//go:build !linux || portable

package poll

import "golang.org/x/sys/unix"

type set struct {
	fds   []unix.PollFd
	index map[int]int // into fds
}

func (s *set) open() error {
	s.index = map[int]int{}
	return nil
}

func (s *set) close() {}

func (s *set) add(fd int, want Mode) error {
	s.index[fd] = len(s.fds)
	s.fds = append(s.fds, unix.PollFd{Fd: int32(fd)})
	return s.change(fd, want)
}

func (s *set) change(fd int, want Mode) error {
	s.fds[s.index[fd]].Events = bitIf[int16](want&Read != 0, unix.POLLIN) | bitIf[int16](want&Write != 0, unix.POLLOUT)
	return nil
}

func (s *set) remove(fd int) {
	i, last := s.index[fd], len(s.fds)-1
	s.fds[i] = s.fds[last]
	s.index[int(s.fds[i].Fd)] = i
	s.fds = s.fds[:last]
	delete(s.index, fd)
}

func (s *set) wait(ms int, p *Poller) error {
	if _, err := unix.Poll(s.fds, ms); err != nil {
		return err
	}
	for _, e := range s.fds {
		if e.Revents != 0 {
			p.report(int(e.Fd), e.Revents&unix.POLLIN != 0, e.Revents&unix.POLLOUT != 0, e.Revents&(unix.POLLERR|unix.POLLHUP) != 0)
		}
	}
	return nil
}

// ReadFD reads from a non-blocking socket into a buffer that is not empty.
func ReadFD(fd int, b []byte) (int, error) { return unix.Read(fd, b) }

// WriteFD writes to one from such a buffer.
func WriteFD(fd int, b []byte) (int, error) { return unix.Write(fd, b) }
