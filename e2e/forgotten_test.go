package e2e

import (
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestRebuildByAProxyThatMissedAnAdd(t *testing.T) {
	t.Parallel()
	rebuildByTheUninformed(t, newFleet(t, 2, 1), func(f *fleet, p *process) {
		p.run(Job{Verb: "add", Node: f.servers[2]})
		p.run(Job{Verb: "rebalance"})
	})
}

func TestRebuildByAProxyThatMissedADrain(t *testing.T) {
	t.Parallel()
	rebuildByTheUninformed(t, newFleet(t, 3, 0), func(f *fleet, p *process) {
		p.run(Job{Verb: "drain", Node: f.servers[2]})
	})
}

// rebuildByTheUninformed loses the directory after a change that one proxy
// missed, and lets that proxy reach the empty directory first.
func rebuildByTheUninformed(t *testing.T, f *fleet, change func(*fleet, *process)) {
	informed, deaf := f.spec(0), f.spec(1)
	informed.Patience, deaf.Patience = 100*time.Millisecond, 100*time.Millisecond
	informedLink, deafLink := f.relayed(&informed), f.relayed(&deaf)
	proxies := f.start(informed, deaf)
	h := newHistory()
	var cells []cell
	use := func(i int) {
		conn := client{addr: proxies[i].addr}
		defer conn.close()
		for range 30 {
			c := newCell(len(cells))
			cells = append(cells, c)
			h.perform(&conn, i, c, incr(c))
		}
		h.readAll(proxies[i], i, cells)
	}
	use(0)
	deafLink.Cut()
	change(f, proxies[0])
	informedLink.Cut()
	redistest.Must(t, f.Directory.Client.FlushAll(t.Context()).Err())
	deafLink.Heal()
	redistest.Eventually(t, "a new generation", func() bool { return f.Directory.Keys() > 0 })
	proxies[1].awaitReady()
	use(1)
	informedLink.Heal()
	proxies[0].awaitReady()
	use(0)
	wantLinearizable(t, h)
}
