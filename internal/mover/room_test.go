package mover_test

import (
	"errors"
	"fmt"
	"strconv"
	"testing"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

const volatileKeys = 2000 // of 4 KB each

func startWithVolatileKeys(t *testing.T) (*proxytest.Rig, *proxytest.Proxy) {
	rig := proxytest.New(t, 1)
	p := rig.Start()
	c := p.Dial()
	for i := range volatileKeys {
		c.Send("SETRANGE", proxytest.Key(i), "4000", "x")
		c.Send("EXPIRE", proxytest.Key(i), "1000")
	}
	for range 2 * volatileKeys {
		c.Expect(":")
	}
	return rig, p
}

// leaveRoom has a server evict volatile keys once it has grown by so many bytes.
func leaveRoom(t *testing.T, s *redistest.Server, bytes int64) {
	used := node.Info(s.Client.Info(t.Context(), "memory").Val()).Int("used_memory")
	redistest.Must(t, s.Client.Do(t.Context(), "CONFIG", "SET", "maxmemory-policy", "volatile-lru", "maxmemory", strconv.FormatInt(used+bytes, 10)).Err())
}

func TestAMoveStopsBeforeItsDestinationWouldEvict(t *testing.T) {
	t.Parallel()
	rig, p := startWithVolatileKeys(t)
	leaveRoom(t, p.Add(), 2<<20)
	_, drain := p.Drain(0, mover.MoveOptions{})
	_, rebalance := p.Rebalance(mover.MoveOptions{DryRun: true})
	p.Dial().Want("SETRANGE key:0 3000000 x", ":")
	for _, err := range []error{drain, rebalance, p.Move("key:0", 1)} {
		wantError(t, err, "node n1 has no room")
		wantError(t, err, "--evict")
	}
	if counts := rig.Counts(); counts[0] != volatileKeys {
		t.Fatalf("nodes hold %v", counts)
	}
	p.AwaitState(0, "active")

	p.Dial().Want("DEL key:0", ":1")
	must(p.Drain(0, mover.MoveOptions{Consent: mover.Consent{Evict: true}}))
	if counts := rig.Counts(); counts[0] != 0 || counts[1] == 0 || counts[1] > volatileKeys/2 {
		t.Errorf("nodes hold %v", counts)
	}
}

func TestADrainGoesRoundANodeThatFillsUp(t *testing.T) {
	t.Parallel()
	rig, p := startWithVolatileKeys(t)
	leaveRoom(t, p.Add(), 2<<20)
	p.Add()
	must(p.Drain(0, mover.MoveOptions{}))
	if counts := rig.Counts(); counts[1] == 0 || counts[1]+counts[2] != volatileKeys {
		t.Errorf("nodes hold %v", counts)
	}
}

func TestRaceADestinationThatEvictsAfterAllIsNotGivenTheBatch(t *testing.T) {
	t.Parallel()
	rig, first := startWithVolatileKeys(t)
	to := first.Add()
	leaveRoom(t, to, 100<<20)
	p, gate := rig.StartGated(mover.Quiet)
	drained := p.StartDrain(0)
	gate.Await()
	leaveRoom(t, to, 2<<20)
	gate.Open()
	wantError(t, drained(), "node n1 evicted")
	p.Dial().Await("DBSIZE", fmt.Sprint(":", volatileKeys))
}

func TestAGatherPrefersTheNodeThatHasRoom(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 2)
	p := rig.Start()
	c := p.Dial()
	c.Want("SETRANGE large 10000 x", ":")
	c.Want("SET small v", "+OK")
	redistest.Must(t, errors.Join(p.Move("large", 0), p.Move("small", 1)))
	rig.Nodes[0].Client.ConfigSet(t.Context(), "maxmemory", "1")
	c.Want("COPY large small REPLACE", ":1")
}
