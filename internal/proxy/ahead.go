package proxy

import (
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// How far into a pipeline warmCache reads.
const (
	warmCommands = 16
	warmBytes    = 4 << 10
)

// warmCache reads the cache for the commands that follow the client's first, and returns how many it saw.
// An entry is seldom in the processor's cache. Read one after another, those misses overlap.
// A wrong guess at the key costs only time.
func (l *loop) warmCache(c *client) (commands int) {
	var units [warmCommands]store.Unit
	var parser resp.Parser
	rest := c.in.bytes()[c.size:]
	for rest = rest[:min(len(rest), warmBytes)]; commands < len(units) && len(rest) > 0 && rest[0] == '*'; commands++ {
		size, _ := parser.Parse(rest, &l.ahead)
		if size == 0 || len(l.ahead.Args) < 2 {
			break
		}
		units[commands], _ = l.pool.Naming.Unit(l.ahead.Args[1])
		rest = rest[size:]
	}
	l.view.Warm(units[:commands])
	return commands
}
