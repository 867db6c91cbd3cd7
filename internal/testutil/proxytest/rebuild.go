package proxytest

import (
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const (
	metaKey = "ideaproxy:{alpha}:meta"
	turnKey = "ideaproxy:{alpha}:turn:rebuild"
)

// LoseDirectory flushes the directory, and returns once the proxies serve from its next generation.
// No proxy gets its turn to scan until ReleaseScan. The rig's tuning must have had ServeAtOnce.
func (r *Rig) LoseDirectory(proxies ...*Proxy) {
	r.t.Helper()
	ctx := r.t.Context()
	both := r.Directory.Client.TxPipeline()
	both.FlushAll(ctx)
	both.Set(ctx, turnKey, "the test", 0)
	_, err := both.Exec(ctx)
	redistest.Must(r.t, err)
	for _, p := range proxies {
		p.AwaitServing()
	}
}

// ReleaseScan undoes LoseDirectory's hold.
func (r *Rig) ReleaseScan() {
	r.t.Helper()
	redistest.Must(r.t, r.Directory.Client.Del(r.t.Context(), turnKey).Err())
}

// AwaitServing waits until the proxy serves from the directory's present generation, which may not be whole.
func (p *Proxy) AwaitServing() {
	t := p.rig.t
	t.Helper()
	redistest.Eventually(t, "the proxy to serve", func() bool {
		v := p.Pool().View()
		return v.Ready && !v.Detached() && v.Generation == p.rig.Directory.Client.HGet(t.Context(), metaKey, "generation").Val()
	})
}
