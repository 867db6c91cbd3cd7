package explorer

import (
	"math"
	"sync"
	"sync/atomic"
)

// clock orders the events of one schedule. No two of its times are equal.
type clock struct{ ticks atomic.Int64 }

func (c *clock) now() int64 { return c.ticks.Add(1) }

// never ends a span that has no end.
const never = math.MaxInt64

// span is the time within which something took effect.
type span struct{ start, end int64 }

func (s span) overlaps(other span) bool { return s.start <= other.end && other.start <= s.end }

// exchange is a request that a node ran.
type exchange struct {
	request
	span
}

// traffic is what the nodes ran for all the proxies. It says which data a server that was lost had taken.
type traffic struct {
	clock *clock

	mu        sync.Mutex
	exchanges []exchange
}

// add records requests that have just been answered.
func (t *traffic) add(answered []exchange) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range answered {
		e.end = t.clock.now()
		t.exchanges = append(t.exchanges, e)
	}
}

// ran returns the commands that a server may have run within a span.
func (t *traffic) ran(server string, within span) []command {
	t.mu.Lock()
	defer t.mu.Unlock()
	var commands []command
	for _, e := range t.exchanges {
		if e.server == server && e.overlaps(within) {
			commands = append(commands, e.commands...)
		}
	}
	return commands
}
