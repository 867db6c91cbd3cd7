package redistest

import (
	"io"
	"net"
	"os"
	"testing"
	"time"
)

// rawClient speaks inline commands, so that tests see exactly what arrives.
type rawClient struct {
	net.Conn
	t *testing.T
}

func dial(t *testing.T, r *Relay) rawClient {
	t.Helper()
	conn, err := net.Dial("tcp", r.Addr)
	Must(t, err)
	t.Cleanup(func() { conn.Close() })
	return rawClient{conn, t}
}

func (c rawClient) send(command string) rawClient {
	c.t.Helper()
	_, err := io.WriteString(c, command+"\r\n")
	Must(c.t, err)
	return c
}

func (c rawClient) expect(reply string) rawClient {
	c.t.Helper()
	Must(c.t, c.SetReadDeadline(time.Now().Add(waitTimeout)))
	got := make([]byte, len(reply)+2)
	if _, err := io.ReadFull(c, got); err != nil || string(got) != reply+"\r\n" {
		c.t.Fatalf("got %q, %v; want %q", got, err, reply)
	}
	return c
}

func (c rawClient) expectSilence() rawClient {
	c.t.Helper()
	Must(c.t, c.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
	if n, err := c.Read(make([]byte, 1)); !os.IsTimeout(err) {
		c.t.Fatalf("read %d bytes, %v; want silence", n, err)
	}
	return c
}

func (c rawClient) expectClosed() {
	c.t.Helper()
	Must(c.t, c.SetReadDeadline(time.Now().Add(waitTimeout)))
	if n, err := c.Read(make([]byte, 1)); err == nil || os.IsTimeout(err) {
		c.t.Fatalf("read %d bytes, %v; want the connection closed", n, err)
	}
}

func TestRelayCut(t *testing.T) {
	r := NewRelay(t, Start(t).Addr)
	c := dial(t, r).send("PING").expect("+PONG")
	r.Hold()
	c.send("INCR n")
	r.Cut()
	c.expectClosed()
	if conn, err := net.Dial("tcp", r.Addr); err == nil {
		conn.Close()
		t.Error("a cut relay accepted a connection")
	}
	r.Heal()
	dial(t, r).send("INCR n").expect(":1")
}

func TestRelayHold(t *testing.T) {
	s := Start(t)
	r := NewRelay(t, s.Addr)
	old := dial(t, r).send("PING").expect("+PONG")
	r.Hold()
	old.send("INCR a").expectSilence()
	fresh := dial(t, r).send("INCR b").expectSilence()
	if s.Keys() != 0 {
		t.Error("a held command ran")
	}
	r.Heal()
	old.expect(":1")
	fresh.expect(":1")
}

func TestRelayHoldReplies(t *testing.T) {
	s := Start(t)
	r := NewRelay(t, s.Addr)
	r.HoldReplies()
	c := dial(t, r).send("INCR n").send("QUIT")
	Eventually(t, "the command runs", func() bool { return s.Keys() == 1 })
	c.expectSilence()
	r.Heal()
	c.expect(":1").expect("+OK").expectClosed()
}

func TestRelayDeliversALateWriteOfAClosedClient(t *testing.T) {
	s := Start(t)
	r := NewRelay(t, s.Addr)
	old := dial(t, r).send("PING").expect("+PONG")
	r.HoldOpen()
	old.send("SET k old").expectSilence().Close()
	dial(t, r).send("SET k new").expect("+OK")
	r.Heal()
	Eventually(t, "the late write lands", func() bool { return s.Client.Get(t.Context(), "k").Val() == "old" })
}
