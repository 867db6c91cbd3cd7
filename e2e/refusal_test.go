package e2e

import "github.com/ideaproxy/ideaproxy/internal/testutil/redistest"

func init() {
	faults = append(faults,
		fault{"node lacks replicas", aNodeLink, refuseWrites("min-replicas-to-write")},
		fault{"node is full", aNodeLink, refuseWrites("maxmemory")},
	)
}

// refuseWrites sets a limit of one node to 1, which no write can meet.
func refuseWrites(setting string) func(*round) func() {
	return func(r *round) func() {
		n := r.Nodes[r.choose("node", len(r.Nodes))]
		set := func(value string) { redistest.Must(r.t, n.Client.ConfigSet(r.t.Context(), setting, value).Err()) }
		set("1")
		return func() { set("0") }
	}
}
