package listener

import (
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// fullServer admits no client.
type fullServer struct{ pool *pool.Pool }

func (s fullServer) Pool() *pool.Pool              { return s.pool }
func (fullServer) CheckFD(int) error               { return nil }
func (fullServer) Admit(int, string, string) error { return ErrFull }

func TestASilentClientHoldsAHandshakeOnlyUntilTheTimeout(t *testing.T) {
	t.Parallel()
	ca := redistest.NewCA(t)
	own := ca.Issue(time.Hour)
	p, err := pool.New(config.Pool{Name: "alpha", Distribution: "modula", ClientTLS: &config.TLS{Cert: own.Cert, Key: own.Key}},
		pool.Options{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer p.Close()
	listener, err := Bind(config.Listen{Network: "tcp", Address: "127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	listener.handshakes = make(chan struct{}, 1)
	listener.timeout = time.Second
	listener.Serve(fullServer{p}, &sync.WaitGroup{})

	start := time.Now()
	silent, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	next, err := tls.DialWithDialer(&net.Dialer{Timeout: time.Minute}, "tcp", listener.Addr().String(), ca.Config(nil))
	if err != nil {
		t.Fatal(err)
	}
	defer next.Close()
	if waited := time.Since(start); waited < listener.timeout {
		t.Errorf("a second handshake ran after %v, beside the first", waited)
	}
	if _, err := silent.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the silent client got %v", err)
	}
}
