package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/config"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

// shownLog is how much of the end of the proxies' log a failed test prints. The -artifacts flag keeps it all.
const shownLog = 48 << 10

// fleet is a pool's servers, and the log that its proxies share.
type fleet struct {
	*proxytest.Rig
	t       *testing.T
	servers []config.Server // the spares too
	log     *os.File
}

// newFleet starts nodes that the config lists, and spares that it does not.
func newFleet(t *testing.T, nodes, spares int) *fleet {
	t.Helper()
	f := &fleet{Rig: proxytest.New(t, nodes+spares), t: t}
	f.servers, f.Config.Servers = f.Config.Servers, f.Config.Servers[:nodes]
	var err error
	f.log, err = os.OpenFile(filepath.Join(t.ArtifactDir(), "log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	redistest.Must(t, err)
	t.Cleanup(func() {
		if f.log.Close(); t.Failed() {
			text := f.logged()
			t.Logf("the log ends:\n%s", text[max(len(text)-shownLog, 0):])
		}
	})
	return f
}

// spec describes proxy i, with an address that it keeps across restarts.
func (f *fleet) spec(i int) spec {
	s := spec{Name: fmt.Sprint("p", i), Config: f.Config}
	s.Config.Listen.Address = redistest.FreeAddr(f.t)
	return s
}

// relayed puts a relay between one proxy and the directory.
func (f *fleet) relayed(s *spec) *redistest.Relay {
	relay := redistest.NewRelay(f.t, f.Directory.Addr)
	s.Config.Directory = "redis://" + relay.Addr
	return relay
}

// start returns once all the proxies are ready.
func (f *fleet) start(specs ...spec) (proxies []*process) {
	f.t.Helper()
	for _, s := range specs {
		proxies = append(proxies, spawn(f.t, s, f.log))
	}
	for _, p := range proxies {
		p.awaitReady()
	}
	return proxies
}

// startGossiping starts three proxies, and waits until each has met the others.
func (f *fleet) startGossiping(tune func(*spec)) (proxies []*process) {
	f.t.Helper()
	var join []string
	for i := range 3 {
		s := f.spec(i)
		s.Gossip, s.Join = true, slices.Clone(join)
		tune(&s)
		p := f.start(s)[0]
		proxies, join = append(proxies, p), append(join, p.state().GossipAddr)
	}
	for _, p := range proxies {
		redistest.Eventually(f.t, "the proxies to meet", func() bool { return p.state().Members == len(proxies) })
	}
	return proxies
}

func (f *fleet) logged() string {
	text, err := os.ReadFile(f.log.Name())
	redistest.Must(f.t, err)
	return string(text)
}

func (f *fleet) fences() int { return strings.Count(f.logged(), "fenced a silent proxy") }

// restored counts the keys that movers have copied, those of dead movers too.
func (f *fleet) restored() (total int) {
	for _, n := range f.Nodes {
		info, err := n.Client.Info(f.t.Context(), "commandstats").Result()
		redistest.Must(f.t, err)
		if _, stats, ok := strings.Cut(info, "cmdstat_restore:"); ok {
			var calls int
			_, err := fmt.Sscanf(stats, "calls=%d", &calls)
			redistest.Must(f.t, err)
			total += calls
		}
	}
	return total
}

func sum(counts []int64) (total int64) {
	for _, n := range counts {
		total += n
	}
	return total
}
