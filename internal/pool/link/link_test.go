package link

import (
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"
)

func TestANodeIsDownFromItsFirstFailureUntilItAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		changes, deposed := 0, false
		k := New(t.Context(), Options{Log: slog.New(slog.DiscardHandler), OnChange: func() { changes++ }})
		up := health{runID: "a", deposed: func() bool { return deposed }}
		k.setHealth(up)
		k.setHealth(health{err: errors.New("refused")})
		time.Sleep(time.Second) // on the test's own clock
		k.setHealth(health{err: errors.New("refused again")})
		if !k.DownFor(time.Second) || k.DownFor(time.Second+1) || k.RunID() != "" || changes != 2 {
			t.Fatalf("while down: %+v, after %d changes", k.health.Load(), changes)
		}
		k.setHealth(up)
		if k.DownFor(0) || k.RunID() != "a" || changes != 3 {
			t.Fatalf("once up: %+v, after %d changes", k.health.Load(), changes)
		}
		deposed = true
		if k.RunID() == "a" {
			t.Error("connections to a master that has lost its place would stay open")
		}
	})
}
