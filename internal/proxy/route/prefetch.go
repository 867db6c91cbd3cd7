package route

import (
	"github.com/ideaproxy/ideaproxy/internal/proxy/client"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// How far into a pipeline Prefetch reads.
const (
	prefetchCommands = 16
	prefetchBytes    = 4 << 10
)

// Prefetch is called for each new command, and now and then reads the cache for those behind it.
// An entry is seldom in the processor's cache. Read one after another, those misses overlap.
func (r *Router) Prefetch(c *client.Client) {
	if c.Prefetched > 0 {
		c.Prefetched--
	} else {
		r.prefetch(c)
	}
}

// prefetch takes each command's first argument for its key. A wrong guess costs only time.
func (r *Router) prefetch(c *client.Client) {
	rest := c.Ahead()
	if len(rest) == 0 || r.lookups.answers != nil || r.backends.View().Ring != nil {
		return
	}
	rest = rest[:min(len(rest), prefetchBytes)]
	var units [prefetchCommands]store.Unit
	var parser resp.Parser
	ahead := &r.lookups.ahead
	for ; c.Prefetched < prefetchCommands && len(rest) > 0 && rest[0] == '*'; c.Prefetched++ {
		size, _ := parser.Parse(rest, &ahead.Command)
		if size == 0 || len(ahead.Args) < 2 {
			break
		}
		units[c.Prefetched], _ = r.backends.Pool().Naming.Unit(ahead.Args[1])
		rest = rest[size:]
	}
	r.backends.View().Warm(units[:c.Prefetched])
}
