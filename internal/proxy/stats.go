package proxy

import (
	"slices"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
)

var commandNames = command.Names()

// Stats are a server's counters since it started, and its queues now.
type Stats struct {
	Requests, Errors                int64 // commands answered, and those of them with an error, the proxy's or a node's
	CacheHits                       int64 // keys routed without asking the directory
	Buffered                        int64 // bytes held for clients now
	Shed                            int64 // clients closed to keep that in bounds
	ClientEOF, ClientErr            int64 // how clients left
	ClientConnections, TotalClients int64
	ServerEjects                    int64
	ForwardError                    int64 // commands that the proxy failed for want of a node or an entry
	Fragments                       int64 // parts of split commands
	Nodes                           []NodeStats
	Commands                        []CommandStats // those that have been used
}

// CommandStats are the counters of one command.
type CommandStats struct {
	Name    string // from the command table, or "other"
	Errors  int64
	Latency Latency // from its turn in its client's pipeline to its reply
}

// NodeStats are the counters of one node.
type NodeStats struct {
	Name                          string
	EOF, Err, TimedOut            int64 // how connections were lost
	Connections, TotalConnections int64
	EjectedAt                     time.Time // the last time
	Requests, RequestBytes        int64
	Responses, ResponseBytes      int64
	InQueue, InQueueBytes         int64   // not yet written to the node
	OutQueue, OutQueueBytes       int64   // written, and not yet answered
	Errors                        int64   // error replies, and commands lost with a connection
	Latency                       Latency // of commands that do not block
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
	total.Commands = make([]CommandStats, len(commandNames))
	s.onEachLoop(func(l *loop) {
		total.CacheHits, total.Shed = total.CacheHits+l.stats.CacheHits, total.Shed+l.stats.Shed
		total.Buffered += int64(l.stock.used)
		for id := range l.stats.Commands {
			counted, sum := &l.stats.Commands[id], &total.Commands[id]
			sum.Name, sum.Errors = commandNames[id], sum.Errors+counted.Errors
			sum.Latency.add(&counted.Latency)
			total.Requests, total.Errors = total.Requests+counted.Latency.Count(), total.Errors+counted.Errors
		}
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
	total.Commands = slices.DeleteFunc(total.Commands, func(c CommandStats) bool { return c.Latency.Count() == 0 })
	return total
}

// count notes the reply to a client's command.
func (l *loop) count(spec *command.Spec, began time.Duration, reply []byte) {
	counted := &l.stats.Commands[0]
	if spec != nil {
		counted = &l.stats.Commands[spec.ID]
	}
	counted.Latency.observe(l.now - began)
	if isError(reply) {
		counted.Errors++
	}
}

func isError(reply []byte) bool { return len(reply) > 0 && reply[0] == '-' }

func (n *NodeStats) add(o *NodeStats) {
	n.EOF, n.Err, n.TimedOut = n.EOF+o.EOF, n.Err+o.Err, n.TimedOut+o.TimedOut
	n.Connections, n.TotalConnections = n.Connections+o.Connections, n.TotalConnections+o.TotalConnections
	n.Requests, n.RequestBytes = n.Requests+o.Requests, n.RequestBytes+o.RequestBytes
	n.Responses, n.ResponseBytes = n.Responses+o.Responses, n.ResponseBytes+o.ResponseBytes
	n.Errors += o.Errors
	n.Latency.add(&o.Latency)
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
