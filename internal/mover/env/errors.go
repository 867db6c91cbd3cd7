package env

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/wakeup"
	"github.com/ideaproxy/ideaproxy/store"
)

// Errors that callers act on.
var (
	ErrDirty    = errors.New("it restarted and has not been checked for strays yet")
	ErrUnplaced = errors.New("some groups of a node that has left have no other yet; try again")
	ErrAdopting = errors.New("the pool still follows its old ring; finish the switch with `ideaproxy adopt`")
)

// RequireClean returns [ErrDirty] unless c leads to the server that was last found free of strays.
func RequireClean(n store.Node, c *node.Conn) error {
	if c.RunID != n.RunID {
		return ErrDirty
	}
	return nil
}

// Transient reports whether a failure may well be gone at the next try.
func Transient(err error) bool {
	return errors.Is(err, ErrDirty) || errors.Is(err, store.ErrDeposed) || errors.Is(err, store.ErrStale) || errors.Is(err, store.ErrRebuilding)
}

// NodeError puts a node's name before an error. Nil stays nil.
func NodeError(n store.Node, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("node %s: %w", n.Name, err)
}

// Backoff sleeps between the polls of a wait that began at start, longer as the wait grows.
// In the first millisecond it does not sleep, since the shortest sleep takes about that long.
func Backoff(ctx context.Context, start time.Time) error {
	wakeup.Sleep(ctx, min((time.Since(start)-time.Millisecond)/4, 20*time.Millisecond), nil)
	return ctx.Err()
}
