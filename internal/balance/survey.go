package balance

// A survey is one reading of every node, by this proxy or a peer.
type survey struct {
	start, took int64 // ticks
	loads       readings
}

// surveys schedules the polling. Proxies take turns in order of id and share
// what they read, so a node is read once an interval however many there are.
type surveys struct {
	interval  int64
	latest    int64  // when the latest survey began
	latestBy  uint64 // and whose it was
	refreshed int64  // a survey begun by this tick is out of date

	running bool
	started int64
	taken   uint64  // how many this proxy has finished
	own     *survey // the last of them, for its reports

	pending  *survey // waiting until the counts around it are known
	from, to int64   // the ticks before and after it

	growth growth
}

// startSurvey reports whether to read the nodes now, and then finishSurvey.
func (l *ledger) startSurvey() bool {
	s := &l.surveys
	wait := s.interval
	for _, p := range l.peers {
		// Leave each peer whose turn comes first the time to be heard. The
		// differences wrap round, which makes the ids a ring.
		if p.id-s.latestBy-1 < l.id-s.latestBy-1 {
			wait += newsDelay + 1
		}
	}
	if s.running || l.now < s.latest+wait {
		return false
	}
	s.running, s.started, s.latest, s.latestBy = true, l.now, l.now, l.id
	return true
}

func (l *ledger) finishSurvey(loads readings, took int64) {
	s := &l.surveys
	s.running = false
	s.taken++
	s.own = &survey{start: s.started, took: min(took, history), loads: loads}
	l.queueSurvey(s.own, 0)
}

func (l *ledger) hearSurvey(r report, asOf int64) {
	v := &survey{start: asOf - int64(r.surveyAge), took: int64(r.surveyTook), loads: make(readings)}
	for _, e := range r.entries {
		if e.read {
			v.loads[e.node] = e.reading
		}
	}
	s := &l.surveys
	// Two proxies that read at once would each wait for the other next time.
	// Both take the higher id to have read last.
	if v.start > s.latest+1 || v.start >= s.latest-1 && r.id > s.latestBy {
		s.latest, s.latestBy = v.start, r.id
	}
	l.queueSurvey(v, 1) // its report waited up to a tick to be read
}

// queueSurvey holds a survey that began up to early ticks before it says.
func (l *ledger) queueSurvey(v *survey, early int64) {
	s := &l.surveys
	if s.pending != nil || v.start-early <= s.refreshed {
		return
	}
	// A write is taken to land within a tick of its placement.
	s.pending, s.from, s.to = v, v.start-early-1, v.start+v.took
	if len(l.peers) > 0 {
		s.to += newsDelay - 1
	}
}

func (l *ledger) judgeSurvey() {
	s := &l.surveys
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

// counts returns each node's net count, to be given to believe.
func (l *ledger) counts() map[nodeKey]float64 {
	counts := make(map[nodeKey]float64, len(l.nodes))
	for i := range l.nodes {
		counts[l.nodes[i].key] = l.nodes[i].all.net()
	}
	return counts
}

// believe takes readings as the truth at the time of counts.
func (l *ledger) believe(loads readings, counts map[nodeKey]float64) {
	for i := range l.nodes {
		a := &l.nodes[i]
		if load, ok := loads[a.key]; ok {
			a.base, a.believed, a.drift = float64(load)-counts[a.key], l.now, 0
		}
	}
	l.surveys.pending, l.surveys.refreshed, l.surveys.growth = nil, l.now, growth{}
	l.steer()
}
