package statsport

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

const (
	maxReaders   = 64 // at once; more wait in the listen queue
	writeTimeout = 5 * time.Second
	linger       = time.Second
	maxIgnored   = 64 << 10 // bytes that a reader may send
)

// Serve writes a report to each connection and closes it, until ctx ends. It closes the listener.
func Serve(ctx context.Context, listener *net.TCPListener, pools func() []Pool) {
	context.AfterFunc(ctx, func() { listener.Close() })
	host, _ := os.Hostname() // an empty one will do
	started, slots := time.Now(), make(chan struct{}, maxReaders)
	var readers sync.WaitGroup
	defer readers.Wait()
	for {
		conn, err := listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		slots <- struct{}{}
		readers.Go(func() {
			defer func() { <-slots }()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			send(conn, report(host, started, time.Now(), pools()))
		})
	}
}

func send(conn *net.TCPConn, report []byte) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(writeTimeout))
	if _, err := conn.Write(report); err != nil || conn.CloseWrite() != nil {
		return
	}
	// Closing with a request unread, such as curl's, would reset the connection and could lose the report.
	_ = conn.SetDeadline(time.Now().Add(linger))
	_, _ = io.CopyN(io.Discard, conn, maxIgnored)
}
