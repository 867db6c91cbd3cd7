package store

import (
	"encoding/json"
	"fmt"
	"slices"
)

// IDSpace is the modulus under which the ids of live nodes are distinct and
// not 0, so that a cache can hold an id in 12 bits.
const IDSpace = 4096

// NodeState is a node's standing in its pool.
type NodeState string

// The states. The entries of an ejected or retired node count as absent.
const (
	Active   NodeState = "active"
	Draining NodeState = "draining" // takes no claims
	Ejected  NodeState = "ejected"  // comes back empty
	Retired  NodeState = "retired"  // remembered so that a stale config cannot bring it back
)

// Node is one Redis of a pool.
type Node struct {
	ID     uint32    `json:"id"` // what entries hold; never reused within a generation
	Name   string    `json:"name"`
	Addr   string    `json:"addr"`
	Weight int       `json:"weight"`
	State  NodeState `json:"state"`
	// RunID is the node's run_id when it was last known to hold no strays.
	// While it runs under another, it is dirty.
	RunID string `json:"run_id"`
	// Revision counts changes of address, weight and state, so that the later
	// of two records wins when a lost topology is put back.
	Revision int `json:"revision"`
	// FormerAddr is the address that the node has just left, until no proxy can
	// reach it there. The node is not served meanwhile.
	FormerAddr string `json:"former_addr,omitempty"`
	// OldSeal is the generation that the node's seal still names, or "none",
	// while the node refuses the write of a new one.
	OldSeal string `json:"old_seal,omitempty"`

	// Duplicates says that the node may hold a key which another holds too, and which is not merged yet.
	Duplicates bool `json:"duplicates,omitempty"`

	// Rebuild is zero until a rebuild has sealed and fenced the node, and again once that rebuild has ended.
	Rebuild Takeover `json:"rebuild,omitzero"`

	// Ring is twemproxy's distribution and hash, as in "ketama md5", until the
	// pool has been adopted. It places every key meanwhile, and entries are kept
	// only once Recording is set. All nodes have the same of both.
	Ring      string `json:"ring,omitempty"`
	Recording bool   `json:"recording,omitempty"`
}

// Takeover is how far a rebuild has come with one node.
type Takeover struct {
	Stage     Stage `json:"stage"`
	Groups    bool  `json:"groups,omitempty"`    // its tags and other groups all have entries, though its plain keys may not
	Conflicts bool  `json:"conflicts,omitempty"` // it has left a key of the node in conflict

	// The node's last barrier before the rebuild. A cache that had reached it knew which units the node has.
	Generation string `json:"generation,omitempty"`
	Position   uint64 `json:"position,omitempty"`
}

// Stage says what a key on a node proves, while a rebuild has no entry for it.
type Stage string

// The stages.
const (
	Missing  Stage = ""         // nothing: the node has not been reached, and may hold any key
	Trusted  Stage = "trusted"  // that its unit lives there
	Doubtful Stage = "doubtful" // only that it has a copy; nor are the entries that name this node proof of more
	Scanned  Stage = "scanned"  // there is no such key
)

// Live reports whether the node's entries count.
func (n Node) Live() bool { return n.State == Active || n.State == Draining }

// Topology is every node a pool has or had. Its methods do not change it.
type Topology []Node

// Ring returns the nodes' Ring.
func (t Topology) Ring() string {
	if len(t) == 0 {
		return ""
	}
	return t[0].Ring
}

// sameRing reports whether two topologies put every key on a node of the same name.
func (t Topology) sameRing(other Topology) bool {
	return len(t) == len(other) && !slices.ContainsFunc(t, func(n Node) bool {
		o, _ := other.Named(n.Name)
		return o.Ring != n.Ring || o.Weight != n.Weight
	})
}

// scanned reports whether some directory has been filled from these nodes.
func (t Topology) scanned() bool {
	return slices.ContainsFunc(t, func(n Node) bool { return n.RunID != "" })
}

// Named finds a node, live or not.
func (t Topology) Named(name string) (Node, bool) {
	if i := t.index(name); i >= 0 {
		return t[i], true
	}
	return Node{}, false
}

// ByID finds a live node.
func (t Topology) ByID(id uint32) (Node, bool) {
	if i := slices.IndexFunc(t, func(n Node) bool { return n.ID == id && n.Live() }); i >= 0 {
		return t[i], true
	}
	return Node{}, false
}

// Live returns the live nodes.
func (t Topology) Live() Topology {
	return slices.DeleteFunc(slices.Clone(t), func(n Node) bool { return !n.Live() })
}

// AtStage returns the live nodes that a rebuild has at one of these stages.
func (t Topology) AtStage(stages ...Stage) Topology {
	return slices.DeleteFunc(t.Live(), func(n Node) bool { return !slices.Contains(stages, n.Rebuild.Stage) })
}

// HasDuplicates reports whether a live node has Duplicates set.
func (t Topology) HasDuplicates() bool {
	return slices.ContainsFunc(t, func(n Node) bool { return n.Live() && n.Duplicates })
}

func (t Topology) index(name string) int {
	return slices.IndexFunc(t, func(n Node) bool { return n.Name == name })
}

// With returns t with n added, or in place of the node of its name.
// It sets n's ID and Revision; a node that becomes live gets a new ID.
func (t Topology) With(n Node) Topology {
	old, _ := t.Named(n.Name)
	n.ID, n.Revision = old.ID, old.Revision
	if n.Addr != old.Addr || n.Weight != old.Weight || n.State != old.State {
		n.Revision++
	}
	if n.Live() && !old.Live() {
		n.ID = t.nextID()
	}
	return slices.Clone(t).put(n)
}

func (t Topology) put(n Node) Topology {
	if i := t.index(n.Name); i >= 0 {
		t[i] = n
		return t
	}
	return append(t, n)
}

func (t Topology) nextID() uint32 {
	var id uint32
	taken := map[uint32]bool{0: true}
	for _, n := range t {
		id = max(id, n.ID)
		if n.Live() {
			taken[n.ID%IDSpace] = true
		}
	}
	id++
	for taken[id%IDSpace] && len(taken) < IDSpace {
		id++
	}
	return id
}

// Merge returns the later record of every node, and whether other had any.
// Of two equally late, a live one wins, since it may hold keys.
func (t Topology) Merge(other Topology) (_ Topology, learnt bool) {
	t = slices.Clone(t)
	for _, n := range other {
		old, ok := t.Named(n.Name)
		if ok && (old.Revision > n.Revision || old.Revision == n.Revision && (old.Live() || !n.Live())) {
			continue
		}
		n.ID = old.ID
		n.Rebuild = Takeover{} // it was another generation's
		if n.Live() && !old.Live() {
			n.ID = t.nextID()
		}
		t = t.put(n)
		learnt = true
	}
	return t, learnt
}

func (t Topology) renumbered() Topology {
	t = slices.Clone(t)
	id := uint32(0)
	for i := range t {
		t[i].ID = 0
		t[i].Rebuild = Takeover{}
		if t[i].Live() {
			id++
			t[i].ID = id
		}
	}
	return t
}

// encode returns the topology for proxies, and the little of it that scripts read.
func (t Topology) encode() (text, statuses string) {
	var list []byte
	for _, n := range t {
		switch n.State {
		case Active:
			list = fmt.Appendf(list, "%d open ", n.ID)
		case Draining:
			list = fmt.Appendf(list, "%d closed ", n.ID)
		}
	}
	encoded, _ := json.Marshal(t) // strings and integers cannot fail
	return string(encoded), string(list)
}

func decodeTopology(text string) (t Topology, err error) {
	if err := json.Unmarshal([]byte(text), &t); err != nil {
		return nil, fmt.Errorf("%w: its topology is damaged: %w", ErrRefused, err)
	}
	return t, nil
}
