package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestASilentClientHoldsAHandshakeOnlyUntilTheTimeout(t *testing.T) {
	t.Parallel()
	ca := redistest.NewCA(t)
	own := ca.Issue(time.Hour)
	s, err := Start(config.Pool{
		Name: "alpha", Listen: config.Listen{Network: "tcp", Address: "127.0.0.1:0"}, Distribution: "modula",
		Servers: []config.Server{{Name: "n0", Addr: redistest.FreeAddr(t), Weight: 1}}, ClientTLS: &config.TLS{Cert: own.Cert, Key: own.Key},
	}, Options{Options: pool.Options{Logger: slog.New(slog.DiscardHandler)}})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	d := newDoor(s)
	d.handshakes, d.timeout = make(chan struct{}, 1), time.Second
	s.accepting.Go(func() { d.accept(context.Background(), listener) })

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
	if waited := time.Since(start); waited < d.timeout {
		t.Errorf("a second handshake ran after %v, beside the first", waited)
	}
	if _, err := silent.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the silent client got %v", err)
	}
}
