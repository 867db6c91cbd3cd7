package balance

// A poll is one reading of every node, by this proxy or a peer.
type poll struct {
	start, took int64 // ticks
	loads       readings
}

// pollState schedules the polling. Proxies take turns in order of id and share
// what they read, so a node is read once an interval however many there are.
type pollState struct {
	interval  int64
	latest    int64  // when the latest poll began
	latestBy  uint64 // and whose it was
	refreshed int64  // a poll begun by this tick is out of date

	running bool
	started int64
	taken   uint64 // how many this proxy has finished
	own     *poll  // the last of them, for its reports

	pending  *poll // waiting until the counts around it are known
	from, to int64 // the ticks before and after it

	growth growth
}

// startPoll reports whether to read the nodes now. If so, the caller must then call finishPoll.
func (l *ledger) startPoll() bool {
	s := &l.polls
	wait := s.interval
	for _, p := range l.peers {
		// Leave each peer whose turn comes first the time to be heard. The
		// differences wrap round, which makes the ids a ring.
		if p.id-s.latestBy-1 < l.id-s.latestBy-1 {
			wait += gossipDelay + 1
		}
	}
	if s.running || l.now < s.latest+wait {
		return false
	}
	s.running = true
	s.started = l.now
	s.latest, s.latestBy = l.now, l.id
	return true
}

func (l *ledger) finishPoll(loads readings, took int64) {
	s := &l.polls
	s.running = false
	s.taken++
	s.own = &poll{start: s.started, took: min(took, history), loads: loads}
	l.queuePoll(s.own, 0)
}

func (l *ledger) mergePoll(r report, asOf int64) {
	v := &poll{start: asOf - int64(r.pollAge), took: int64(r.pollTook), loads: make(readings)}
	for _, e := range r.entries {
		if e.read {
			v.loads[e.node] = e.reading
		}
	}
	s := &l.polls
	// Two proxies that read at once would each wait for the other next time.
	// Both take the higher id to have read last.
	if v.start > s.latest+1 || v.start >= s.latest-1 && r.id > s.latestBy {
		s.latest, s.latestBy = v.start, r.id
	}
	l.queuePoll(v, 1) // its report waited up to a tick to be read
}

// queuePoll keeps a poll for applyPoll. It may have begun up to early ticks before v.start.
func (l *ledger) queuePoll(v *poll, early int64) {
	s := &l.polls
	if s.pending != nil || v.start-early <= s.refreshed {
		return
	}
	// A write is taken to land within a tick of its placement.
	s.pending = v
	s.from, s.to = v.start-early-1, v.start+v.took
	if len(l.peers) > 0 {
		s.to += gossipDelay - 1
	}
}

// applyPoll corrects the loads by the pending poll, once every placement that it may include is counted.
func (l *ledger) applyPoll() {
	s := &l.polls
	if s.pending == nil || l.now < s.to {
		return
	}
	if l.now-s.from < history {
		for _, p := range l.peers {
			if p.asOf < s.to {
				return // the readings may hold placements not yet heard of
			}
		}
		l.correct(s.pending.loads, slot(s.from), slot(l.now))
		l.scale = s.growth.scale(s.pending.loads, l.pastTotal[slot(s.pending.start)])
	}
	s.pending = nil
}

// counts returns each node's net count, to be given to setLoads.
func (l *ledger) counts() map[nodeKey]float64 {
	counts := make(map[nodeKey]float64, len(l.nodes))
	for i := range l.nodes {
		counts[l.nodes[i].key] = l.nodes[i].all.net()
	}
	return counts
}

// setLoads takes readings as the truth at the time of counts.
func (l *ledger) setLoads(loads readings, counts map[nodeKey]float64) {
	for i := range l.nodes {
		a := &l.nodes[i]
		if load, ok := loads[a.key]; ok {
			a.base = float64(load) - counts[a.key]
			a.syncedAt = l.now
			a.drift = 0
		}
	}
	l.polls.pending = nil
	l.polls.refreshed = l.now
	l.polls.growth = growth{}
	l.steer()
}
