// Package stats owns what the data path counts: commands, nodes' traffic, latencies, and the hottest and biggest keys.
// Each event loop counts by itself, without locks, and a snapshot adds them up. It must not touch what it counts.
package stats

import (
	"math/bits"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/command"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

var commandNames = command.Names()

// Events are the counters that belong to no one command or node.
type Events struct {
	CacheHits            int64 // keys routed without asking the directory
	Shed                 int64 // clients closed to keep memory in bounds
	ClientEOF, ClientErr int64 // how clients left
	ForwardError         int64 // commands that the proxy failed for want of a node or an entry
	Fragments            int64 // parts of split commands
}

// Snapshot is a server's counters since it started, and its queues now.
type Snapshot struct {
	Events
	Requests, Errors                int64 // commands answered, and those of them with an error, the proxy's or a node's
	Buffered                        int64 // bytes held for clients now
	ClientConnections, TotalClients int64
	ServerEjects                    int64
	Nodes                           []Node
	Commands                        []Command // those that have been used
}

// Command is the counters of one command.
type Command struct {
	Name    string // from the command table, or "other"
	Errors  int64
	Latency Latency // from its turn in its client's pipeline to its reply
}

// Node is the counters of one node.
type Node struct {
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

// Counters are one loop's.
type Counters struct {
	Events
	Keys     Sampler
	commands []Command // by Spec.ID
	nodes    map[string]*Node
}

// NewCounters returns counters at zero.
func NewCounters() *Counters {
	return &Counters{commands: make([]Command, len(commandNames)), nodes: map[string]*Node{}}
}

// Answered counts the reply to a client's command. spec is nil if the command is unknown.
func (c *Counters) Answered(spec *command.Spec, took time.Duration, reply []byte) {
	counted := &c.commands[0]
	if spec != nil {
		counted = &c.commands[spec.ID]
	}
	counted.Latency.Observe(took)
	if resp.IsError(reply) {
		counted.Errors++
	}
}

// Node returns a node's counters, which outlast its connections.
func (c *Counters) Node(name string) *Node {
	if c.nodes[name] == nil {
		c.nodes[name] = &Node{}
	}
	return c.nodes[name]
}

// ClearQueues sets the nodes' queues to zero, for them to be counted afresh.
func (c *Counters) ClearQueues() {
	for _, n := range c.nodes {
		n.InQueue, n.InQueueBytes = 0, 0
		n.OutQueue, n.OutQueueBytes = 0, 0
	}
}

// Add adds one loop's counters. It takes those of the nodes that the snapshot lists, and keeps Commands in the table's order.
func (s *Snapshot) Add(c *Counters) {
	s.CacheHits += c.CacheHits
	s.Shed += c.Shed
	s.ClientEOF += c.ClientEOF
	s.ClientErr += c.ClientErr
	s.ForwardError += c.ForwardError
	s.Fragments += c.Fragments
	earlier := s.Commands
	s.Commands = nil
	for id, sum := range c.commands {
		sum.Name = commandNames[id]
		s.Requests += sum.Latency.Count()
		s.Errors += sum.Errors
		if len(earlier) > 0 && earlier[0].Name == sum.Name {
			sum.Errors += earlier[0].Errors
			sum.Latency.add(&earlier[0].Latency)
			earlier = earlier[1:]
		}
		if sum.Latency.Count() > 0 {
			s.Commands = append(s.Commands, sum)
		}
	}
	for i := range s.Nodes {
		if counted := c.nodes[s.Nodes[i].Name]; counted != nil {
			s.Nodes[i].add(counted)
		}
	}
}

func (n *Node) add(o *Node) {
	n.EOF += o.EOF
	n.Err += o.Err
	n.TimedOut += o.TimedOut
	n.Connections += o.Connections
	n.TotalConnections += o.TotalConnections
	n.Requests += o.Requests
	n.RequestBytes += o.RequestBytes
	n.Responses += o.Responses
	n.ResponseBytes += o.ResponseBytes
	n.InQueue += o.InQueue
	n.InQueueBytes += o.InQueueBytes
	n.OutQueue += o.OutQueue
	n.OutQueueBytes += o.OutQueueBytes
	n.Errors += o.Errors
	n.Latency.add(&o.Latency)
}

// The bounds of a Latency's buckets start at FirstBucket, and double.
const (
	FirstBucket = 125 * time.Microsecond
	Buckets     = 16
)

// Latency is a histogram. Its last count is of what passed every bound.
type Latency struct {
	Counts [Buckets + 1]int64
	Micros int64 // the sum; in nanoseconds, blocked clients could overflow it
}

// Observe counts one duration.
func (h *Latency) Observe(d time.Duration) {
	h.Counts[min(bits.Len64(uint64(max(d-1, 0))/uint64(FirstBucket)), Buckets)]++
	h.Micros += d.Microseconds()
}

func (h *Latency) add(o *Latency) {
	for i, n := range o.Counts {
		h.Counts[i] += n
	}
	h.Micros += o.Micros
}

// Count is the number of observations.
func (h *Latency) Count() (total int64) {
	for _, n := range h.Counts {
		total += n
	}
	return total
}
