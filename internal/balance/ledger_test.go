package balance

import (
	"math"
	"slices"
	"testing"
)

func TestOneProxyIgnoresBlurredReadings(t *testing.T) {
	s := newSim(t, 1, 1, 16)
	s.run(4000, s.traffic(250))
	s.wantGap(2)
}

func TestStalledWritesAreNotDrift(t *testing.T) {
	eachSeed(t, 5, func(t *testing.T, seed uint64) {
		s := newSim(t, seed, 1, 16)
		s.run(1000+100*int(seed), s.traffic(20))
		// One node's keys are missing from its readings for 450 ms.
		s.keys[3] -= 500
		s.stall = s.ms + 450
		s.after(450, func() { s.keys[3] += 500 })
		s.run(1200, s.traffic(20))
		s.wantGap(2)
	})
}

// race has every proxy write the same keys, in batches of up to 1,000.
func (s *sim) race(keys int) {
	done := make([]int, len(s.proxies))
	for slices.Min(done) < keys {
		s.run(1, func() {
			for i, p := range s.proxies {
				if s.rng.IntN(5) == 0 {
					n := min(1+s.rng.IntN(1000), keys-done[i])
					s.write(p, 1<<60+uint64(done[i]), n, true)
					done[i] += n
				}
			}
		})
	}
}

func TestRacingProxiesEndLevel(t *testing.T) {
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		s := newSim(t, seed, 3, 8)
		if seed == 1 {
			s.loss, s.maxDelay = 0.3, 250
		}
		s.race(100_000)
		perMs := 133 - 100*int(seed)
		s.run(100_000/perMs, s.traffic(perMs, perMs, perMs))
		s.wantGap(10)
	})
}

func TestDriftIsCorrectedUnderLoad(t *testing.T) {
	for _, load := range [][]int{{30}, {10, 10, 10}} {
		s := newSim(t, 1, len(load), 8)
		s.run(3000, s.traffic(load...))
		s.keys[2] -= 5000
		s.keys[5] += 3000
		s.run(5000, s.traffic(load...))
		s.wantGap(200)
		if behind := s.mean() - s.keys[2]; behind > 200 {
			t.Errorf("%d proxies: the node that lost keys is %v behind", len(load), behind)
		}
	}
}

func TestSharedExpiryDoesNotDisturbTheGap(t *testing.T) {
	s := newSim(t, 1, 1, 8)
	write := s.traffic(40)
	s.run(1000, write)
	s.run(5000, func() {
		write()
		for i := range s.keys {
			s.keys[i] -= 5
		}
	})
	s.wantGap(2)
}

func TestDriftIsCorrectedExactlyWhenIdle(t *testing.T) {
	for _, load := range [][]int{{30}, {10, 10, 10}} {
		s := newSim(t, 1, len(load), 8)
		s.run(1000, s.traffic(load...))
		for i := range s.keys {
			s.keys[i] -= float64(i * i)
		}
		s.run(2500, nil)
		for _, p := range s.proxies {
			for i, want := range s.keys {
				if got := p.nodes[i].load(); math.Abs(got-want) > 0.1 {
					t.Errorf("%d proxies: node %d has load %v, want %v", len(load), i, got, want)
				}
			}
		}
		s.run(2000, s.traffic(load[0])) // one proxy has to do all the levelling
		s.wantGap(5)
	}
}

// catchUp adds a node to 15 full ones. It returns the node's share of new keys
// while it was far behind, and the most it was ever ahead.
func (s *sim) catchUp(load ...int) (share, overshoot float64) {
	s.run(6000, s.traffic(load...))
	s.addNodes(1)
	s.run(300, s.traffic(load...))
	mean, keys := s.mean(), s.keys[15]
	s.run(1000, s.traffic(load...))
	share = (s.keys[15] - keys) / (s.mean() - mean)
	for range 30 {
		s.run(150, s.traffic(load...))
		s.land()
		overshoot = max(overshoot, s.keys[15]-s.mean())
	}
	s.t.Logf("took %.2f times its share, overshot by %.1f", share, overshoot)
	return share, overshoot
}

func TestNewNodeCatchesUpWithoutHerding(t *testing.T) {
	for _, c := range []struct {
		name     string
		load     []int
		loss     float64
		maxDelay int
		gap      float64
	}{
		{"one proxy", []int{24}, 0, 2, 2},
		{"three", []int{8, 8, 8}, 0, 2, 10},
		{"uneven", []int{22, 2, 0}, 0, 2, 10},
		{"eight", slices.Repeat([]int{3}, 8), 0, 2, 15},
		{"bad network", []int{8, 8, 8}, 0.3, 250, 100},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSim(t, 1, len(c.load), 15)
			s.loss, s.maxDelay = c.loss, c.maxDelay
			if share, overshoot := s.catchUp(c.load...); share < 2.8 || share > 3.1 || overshoot > c.gap {
				t.Errorf("want 3 times its share and an overshoot of at most %v", c.gap)
			}
			s.wantGap(c.gap)
		})
	}
}

func TestWithoutGossip(t *testing.T) {
	s := newSim(t, 1, 3, 8)
	s.gossip = false
	s.run(3000, s.traffic(33, 33, 33))
	s.wantGap(10)

	s = newSim(t, 1, 3, 15)
	s.gossip = false
	if _, overshoot := s.catchUp(8, 8, 8); overshoot > 0.05*s.mean() {
		t.Errorf("overshot by more than 5%% of %v", s.mean())
	}
	s.wantGap(0.05 * s.mean())
}

func TestPartitionAndRestart(t *testing.T) {
	eachSeed(t, 2, func(t *testing.T, seed uint64) {
		s := newSim(t, seed, 3, 8)
		write := s.traffic(5, 5, 5)
		s.run(2000, write)
		s.gossip = false
		s.run(5000, write)
		s.wantGap(20)
		s.gossip = true
		s.run(2000, write)
		s.wantGap(20)
		s.proxies[1] = s.newProxy()
		s.run(4000, write)
		s.wantGap(20)
		for _, p := range s.proxies {
			if len(p.peers) != 2 || p.scale != 1 {
				t.Errorf("%d peers and scale %v, want 2 and 1", len(p.peers), p.scale)
			}
		}
	})
}

func TestProxiesTakeTurnsToPoll(t *testing.T) {
	eachSeed(t, 5, func(t *testing.T, seed uint64) {
		s := newSim(t, seed, 5, 4)
		s.run(30_000, nil)
		t.Logf("%d surveys", s.surveys)
		if s.surveys < 45 || s.surveys > 70 {
			t.Errorf("%d surveys in 60 intervals", s.surveys)
		}
		for i, p := range s.proxies {
			if p.surveys < 8 {
				t.Errorf("proxy %d made %d of %d surveys", i, p.surveys, s.surveys)
			}
		}
	})
}

func TestThousandNodes(t *testing.T) {
	s := newSim(t, 1, 3, 1000)
	s.loss, s.maxDelay = 0.2, 150
	s.run(2000, s.traffic(33, 33, 33))
	s.wantGap(10)
}
