package poll

import (
	"crypto/tls"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxTLSRecord = 16 << 10 // the most that TLS carries at once
	// linger is how long input is still read after the last write. Closing
	// with any unread would reset the connection, and could destroy replies.
	linger = time.Second
	// drainTimeout is the least time that a peer has to read what was written before the descriptor closed.
	drainTimeout = 5 * time.Second
)

// A Bridge gives an event loop a plain descriptor for a TLS connection: one
// end of a socket pair. Goroutines copy between the other end and the
// connection. Each waits for its write before it reads again, so back-pressure
// passes through, and so does a half-close.
type Bridge struct {
	// FD is the caller's to close, which ends the bridge.
	FD int

	remote       *tls.Conn
	local        *os.File
	drainTimeout time.Duration
}

// NewBridge takes over a connection whose handshake is done. Call Run, or Abort.
func NewBridge(conn *tls.Conn) (*Bridge, error) {
	syscall.ForkLock.RLock() // not every system can make the pair close-on-exec at once
	defer syscall.ForkLock.RUnlock()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	for _, fd := range pair {
		unix.CloseOnExec(fd)
		err = errors.Join(err, unix.SetNonblock(fd, true))
	}
	b := &Bridge{FD: pair[1], remote: conn, local: os.NewFile(uintptr(pair[0]), "bridge"), drainTimeout: drainTimeout}
	if err = errors.Join(err, conn.SetDeadline(time.Time{})); err != nil {
		b.Abort()
		return nil, err
	}
	return b, nil
}

// Abort closes the descriptor of a bridge that has not run, and leaves the connection to the caller.
func (b *Bridge) Abort() {
	unix.Close(b.FD)
	b.local.Close()
}

// Run copies until both directions have ended, and closes the connection.
func (b *Bridge) Run() {
	received, done := make(chan struct{}), make(chan struct{})
	defer close(done)
	go b.watch(done)
	go func() {
		defer close(received)
		b.receive()
	}()
	if b.send() == nil {
		_ = b.remote.CloseWrite()
		select {
		case <-received:
		case <-time.After(linger):
		}
	}
	b.closeBoth()
	<-received
}

// closeBoth ends the copying. Calls on either side, withFD among them, fail from then on.
func (b *Bridge) closeBoth() {
	b.remote.NetConn().Close()
	b.local.Close()
}

func (b *Bridge) receive() {
	for buf := make([]byte, maxTLSRecord); ; {
		n, err := b.remote.Read(buf)
		if n > 0 {
			_, _ = b.local.Write(buf[:n]) // if the loop has closed its end, input is dropped until linger ends
		}
		if errors.Is(err, io.EOF) {
			_ = withFD(b.local, func(fd uintptr) { _ = unix.Shutdown(int(fd), unix.SHUT_WR) })
			return
		} else if err != nil {
			b.closeBoth()
			return
		}
	}
}

// send returns nil once it has passed on all that the loop wrote.
func (b *Bridge) send() error {
	for buf := make([]byte, maxTLSRecord); ; {
		n, err := b.local.Read(buf)
		if err != nil {
			return nil
		}
		if _, err := b.remote.Write(buf[:n]); err != nil {
			return err
		}
	}
}

// watch closes a bridge whose loop closed FD at least drainTimeout ago.
// send cannot notice that while it is blocked on a peer that never reads.
func (b *Bridge) watch(done <-chan struct{}) {
	ticker := time.NewTicker(b.drainTimeout)
	defer ticker.Stop()
	for orphaned := false; ; {
		select {
		case <-done:
			return
		case <-ticker.C:
		}
		if orphaned {
			b.closeBoth()
			return
		}
		_ = withFD(b.local, func(fd uintptr) {
			events := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
			_, err := unix.Poll(events, 0)
			orphaned = err == nil && events[0].Revents&unix.POLLHUP != 0
		})
	}
}
