package redistest

import (
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/redisproc"
)

// patience is long because only a failing test waits it out.
const patience = 30 * time.Second

// Eventually polls cond until it holds, and fails the test after 30 seconds.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 20*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting after %v: %s", patience, what)
		}
		time.Sleep(pause)
	}
}

// FreeAddr returns a loopback address on which nothing listens. On Linux its
// TCP port is kept from other processes until the test ends.
func FreeAddr(t testing.TB) string {
	t.Helper()
	return reservePort(t).Addr()
}

func reservePort(t testing.TB) *redisproc.Port {
	t.Helper()
	port, err := redisproc.ReservePort()
	Must(t, err)
	t.Cleanup(port.Release)
	return port
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
