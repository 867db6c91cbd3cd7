package poll

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// bridged returns a TLS peer, the descriptor that stands for it, and a channel that closes when the bridge ends.
func bridged(t *testing.T, drainTimeout time.Duration) (peer *tls.Conn, loop *os.File, ended chan struct{}) {
	t.Helper()
	ca := redistest.NewCA(t)
	own := ca.Issue(time.Hour)
	listener, err := tls.Listen("tcp", "127.0.0.1:0", ca.Config(&own))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	accepted := make(chan *tls.Conn, 1)
	go func() {
		if conn, err := listener.Accept(); err == nil && conn.(*tls.Conn).Handshake() == nil {
			accepted <- conn.(*tls.Conn)
		}
	}()
	if peer, err = tls.Dial("tcp", listener.Addr().String(), ca.Config(nil)); err != nil {
		t.Fatal(err)
	}
	b, err := NewBridge(<-accepted)
	if err != nil {
		t.Fatal(err)
	}
	b.drainTimeout, loop, ended = drainTimeout, os.NewFile(uintptr(b.FD), "loop"), make(chan struct{})
	go func() {
		b.Run()
		close(ended)
	}()
	t.Cleanup(func() {
		peer.NetConn().Close()
		loop.Close()
	})
	return peer, loop, ended
}

func awaitEnd(t *testing.T, ended chan struct{}) {
	t.Helper()
	select {
	case <-ended:
	case <-time.After(30 * time.Second):
		t.Fatal("the bridge still runs")
	}
}

type deadlineWriter interface {
	io.Writer
	SetWriteDeadline(time.Time) error
}

// wantBackPressure writes until a write blocks, which must be long before memory runs out.
func wantBackPressure(t *testing.T, w deadlineWriter) {
	t.Helper()
	for range 256 {
		_ = w.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
		if _, err := w.Write(make([]byte, 1<<20)); errors.Is(err, os.ErrDeadlineExceeded) {
			return
		} else if err != nil {
			t.Fatal(err)
		}
	}
	t.Fatal("256 MiB were taken, and nobody reads")
}

func TestBridgePassesBytesAndAHalfClose(t *testing.T) {
	t.Parallel()
	peer, loop, ended := bridged(t, time.Minute)
	sent := make([]byte, 3<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		_, _ = peer.Write(sent)
		_ = peer.CloseWrite()
	}()
	go func() {
		all, _ := io.ReadAll(loop)
		_, _ = loop.Write(all)
		loop.Close()
	}()
	if got, err := io.ReadAll(peer); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("got %d bytes back of %d: %v", len(got), len(sent), err)
	}
	awaitEnd(t, ended)
}

func TestBridgeHoldsBackAPeerThatIsNotRead(t *testing.T) {
	t.Parallel()
	peer, loop, ended := bridged(t, time.Minute)
	wantBackPressure(t, peer)
	loop.Close()
	awaitEnd(t, ended)
}

func TestBridgeEndsThoughItsPeerNeverReads(t *testing.T) {
	t.Parallel()
	_, loop, ended := bridged(t, 10*time.Millisecond)
	wantBackPressure(t, loop)
	loop.Close()
	awaitEnd(t, ended)
}

func TestBridgeReportsAReset(t *testing.T) {
	t.Parallel()
	peer, loop, ended := bridged(t, time.Minute)
	_ = peer.NetConn().(*net.TCPConn).SetLinger(0)
	peer.NetConn().Close()
	awaitEnd(t, ended)
	if n, err := loop.Read(make([]byte, 1)); n != 0 || !errors.Is(err, io.EOF) {
		t.Errorf("read %d, %v", n, err)
	}
}
