package store_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
	"github.com/ideaproxy/ideaproxy/store"
)

// BenchmarkDirectory reports the time that Redis spends in commands for each of a million entries.
// HSETNX is the part of a claim that no script could spare.
func BenchmarkDirectory(b *testing.B) {
	server := redistest.Start(b)
	s, _ := ready(b, server)
	all := claims(1_000_000, 1)
	report := func(name, command string) {
		var calls, usec float64
		stats := node.Info(server.Client.Info(b.Context(), "commandstats").Val())
		must(fmt.Sscanf(stats.Field("cmdstat_"+command), "calls=%f,usec=%f", &calls, &usec))
		b.ReportMetric(usec/float64(len(all)), "µs/"+name)
	}
	resolveAll := func(claim uint32) {
		server.Client.ConfigResetStat(b.Context())
		for batch := range slices.Chunk(all, 200) {
			for i := range batch {
				batch[i].Claim = claim
			}
			must(s.Resolve(b.Context(), batch))
		}
	}
	resolveAll(1)
	report("claim", "evalsha")
	report("HSETNX", "hsetnx")
	resolveAll(0)
	report("look-up", "evalsha")
	if err := s.Walk(b.Context(), func(store.Unit, store.Entry) error { return nil }); err != nil {
		b.Fatal(err)
	}
	report("walked", "hgetall")
}
