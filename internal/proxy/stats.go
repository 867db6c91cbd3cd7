package proxy

import "time"

// Stats are a server's counters since it started, and its queues now.
type Stats struct {
	ClientEOF, ClientErr            int64 // how clients left
	ClientConnections, TotalClients int64
	ServerEjects                    int64
	ForwardError                    int64 // commands that the proxy failed for want of a node or an entry
	Fragments                       int64 // parts of split commands
	Nodes                           []NodeStats
}

// NodeStats are the counters of one node.
type NodeStats struct {
	Name                          string
	EOF, Err, TimedOut            int64 // how connections were lost
	Connections, TotalConnections int64
	EjectedAt                     time.Time // the last time
	Requests, RequestBytes        int64
	Responses, ResponseBytes      int64
	InQueue, InQueueBytes         int64 // not yet written to the node
	OutQueue, OutQueueBytes       int64 // written, and not yet answered
}

// Stats adds up what each loop has counted by itself.
func (s *Server) Stats() Stats {
	total := Stats{ClientConnections: s.clients.Load(), TotalClients: s.lastID.Load()}
	byName := map[string]*NodeStats{}
	histories := s.Pool().Histories()
	total.Nodes = make([]NodeStats, len(histories))
	for i, h := range histories {
		total.Nodes[i], byName[h.Name] = NodeStats{Name: h.Name, EjectedAt: h.EjectedAt}, &total.Nodes[i]
		total.ServerEjects += h.Ejections
	}
	s.onEachLoop(func(l *loop) {
		total.ClientEOF, total.ClientErr = total.ClientEOF+l.stats.ClientEOF, total.ClientErr+l.stats.ClientErr
		total.ForwardError, total.Fragments = total.ForwardError+l.stats.ForwardError, total.Fragments+l.stats.Fragments
		for name, counted := range l.nodeStats {
			if n := byName[name]; n != nil {
				n.add(counted)
			}
		}
		for _, b := range l.backends {
			if n := byName[b.node.Name]; n != nil {
				n.addQueues(b)
			}
		}
	})
	return total
}

func (n *NodeStats) add(o *NodeStats) {
	n.EOF, n.Err, n.TimedOut = n.EOF+o.EOF, n.Err+o.Err, n.TimedOut+o.TimedOut
	n.Connections, n.TotalConnections = n.Connections+o.Connections, n.TotalConnections+o.TotalConnections
	n.Requests, n.RequestBytes = n.Requests+o.Requests, n.RequestBytes+o.RequestBytes
	n.Responses, n.ResponseBytes = n.Responses+o.Responses, n.ResponseBytes+o.ResponseBytes
}

func (n *NodeStats) addQueues(b *backend) {
	written := -int64(b.out.len())
	for r := b.head; r != nil; r = r.behind {
		written += r.size
	}
	for r := b.head; r != nil; r = r.behind {
		if written -= r.size; written >= 0 {
			n.OutQueue, n.OutQueueBytes = n.OutQueue+1, n.OutQueueBytes+r.size
		} else {
			n.InQueue, n.InQueueBytes = n.InQueue+1, n.InQueueBytes+r.size
		}
	}
}

func (l *loop) statsOf(name string) *NodeStats {
	if l.nodeStats[name] == nil {
		l.nodeStats[name] = &NodeStats{}
	}
	return l.nodeStats[name]
}

// onEachLoop runs f on one loop after another, and waits for it.
func (s *Server) onEachLoop(f func(*loop)) {
	for _, l := range s.loops {
		done := make(chan struct{})
		if l.post(func() { f(l); close(done) }) {
			<-done
		}
	}
}
