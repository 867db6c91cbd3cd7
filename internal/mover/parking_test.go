package mover_test

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/seal"
	"github.com/ideaproxy/ideaproxy/internal/testutil/proxytest"
	"github.com/ideaproxy/ideaproxy/internal/testutil/redistest"
)

func TestAMoveWhoseDestinationDiesIsParked(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	p := rig.Start()
	putOn(t, p, "a", 0)
	putOn(t, p, "b", 0)
	putOn(t, p, "c", 2)
	gated, gate := rig.StartGated(mover.Copied)
	moved := make(chan error, 1)
	go func() { moved <- gated.Move("a", 1) }()
	gate.Await()
	rig.Nodes[1].Kill()
	gate.Open()
	wantError(t, <-moved, "node n1")
	c := p.Dial()
	c.Want("COPY b c REPLACE", ":1")
	c.Await("SET a new", "-ERR cannot reach node n1")
	rig.Nodes[1].Restart()
	c.Await("GET a", proxytest.Bulk("a"))
}

func refuseWrites(t *testing.T, s *redistest.Server, on bool) {
	replicas := 0
	if on {
		replicas = 1
	}
	redistest.Must(t, s.Client.ConfigSet(t.Context(), "min-replicas-to-write", strconv.Itoa(replicas)).Err())
}

// placeEach writes a key, and moves it to a node.
func putOn(t *testing.T, p *proxytest.Proxy, key string, i int) {
	p.Dial().Want("SET "+key+" "+key, "+OK")
	redistest.Must(t, p.Move(key, i))
}

func TestAGatherOffANodeThatRefusesWritesFailsAlone(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 3)
	p := rig.Start()
	for i, key := range []string{"a", "b", "c"} {
		putOn(t, p, key, i)
	}
	refuseWrites(t, rig.Nodes[0], true)
	c := p.Dial()
	c.Want("COPY a b REPLACE", "-ERR cannot bring the keys together: node n0: no key can leave it: NOREPLICAS")
	c.Want("GET a", proxytest.Bulk("a"))
	c.Want("COPY b c REPLACE", ":1")
}

func TestAStuckMoveIsParkedWhileOthersGoOn(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		step          mover.Step
		refuses, ends int
		read          string
	}{{mover.Quiet, 1, 0, proxytest.Bulk("a")}, {mover.Committed, 0, 1, "-TRYAGAIN the key's move"}} {
		rig := proxytest.New(t, 3)
		p := rig.Start()
		putOn(t, p, "a", 0)
		putOn(t, p, "b", tc.ends)
		putOn(t, p, "c", 2)
		gated, gate := rig.StartGated(tc.step)
		moved := make(chan error, 1)
		go func() { moved <- gated.Move("a", 1) }()
		gate.Await()
		refuseWrites(t, rig.Nodes[tc.refuses], true)
		gate.Open()
		wantError(t, <-moved, "NOREPLICAS")

		c := p.Dial()
		c.Want("COPY b c REPLACE", ":1")
		c.Want("SET a new", "-TRYAGAIN the key's move from node n0 to node n1 is stuck")
		c.Want("GET a", tc.read)
		redistest.Must(t, p.Move("b", 2))
		redistest.Must(t, p.Move("b", tc.ends))
		must(p.Sweep())
		if moves := sealedMoves(t, rig.Nodes[tc.ends]); moves != 1 {
			t.Errorf("the seal records %d moves", moves)
		}

		refuseWrites(t, rig.Nodes[tc.refuses], false)
		c.Await("APPEND a +", ":2")
		if holders := rig.Holders("a"); !slices.Equal(holders, []int{tc.ends}) || sealedMoves(t, rig.Nodes[tc.ends]) != 0 {
			t.Errorf("the key is on %v, or its move is still in the seal", holders)
		}
	}
}

func sealedMoves(t *testing.T, s *redistest.Server) int {
	c, err := node.Dialer{Pool: "alpha", Timeout: time.Minute}.Dial(t.Context(), s.Addr, node.Name{Role: node.Control})
	redistest.Must(t, err)
	defer c.Close()
	return len(must(seal.Read(c)).Barrier.Moves())
}

func TestADrainGoesRoundANodeThatRefusesWrites(t *testing.T) {
	t.Parallel()
	rig := proxytest.New(t, 1)
	p := rig.Start()
	p.Fill(0, 50)
	refuseWrites(t, p.Add(), true)
	_, err := p.Drain(0, mover.MoveOptions{})
	wantError(t, err, "node n1: it takes no writes: NOREPLICAS")
	p.Add()
	redistest.Must(t, rig.Nodes[0].Client.ConfigSet(t.Context(), "maxmemory", "1").Err()) // a full node can be drained
	must(p.Drain(0, mover.MoveOptions{}))
	if counts := rig.Counts(); counts[2] != 50 {
		t.Errorf("nodes hold %v", counts)
	}
}
