package group

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"math/bits"

	"github.com/ideaproxy/ideaproxy/internal/twem"
	"github.com/ideaproxy/ideaproxy/store"
)

// The values of unit_bits that make a pool grouped.
const (
	MinBits = 16
	MaxBits = 20
)

// firstName parts the two kinds of unit: a lower one is a group's number, and any other is the name of a key or a tag.
const firstName = 1 << MaxBits

// IsGroup reports whether a unit is a group.
func IsGroup(u store.Unit) bool { return u < firstName }

// Cut says how a pool's keys are cut into groups. It is fixed for the life of the pool.
type Cut struct {
	spec cutSpec
	// These are set only in an adopted pool. Server i of the ring has the names from starts[i] up to starts[i+1].
	ring   *twem.Ring
	starts []uint64
}

// cutSpec is the stored form of a Cut.
type cutSpec struct {
	ID        string    `json:"id"`
	Bits      int       `json:"bits"`
	Regrouped bool      `json:"regrouped,omitempty"`
	Ring      *RingSpec `json:"ring,omitempty"`
}

// RingSpec is a twemproxy ring as it was when its pool was adopted.
type RingSpec struct {
	Distribution string   `json:"distribution"`
	Hash         string   `json:"hash"`
	HashTag      []byte   `json:"hash_tag"`
	Names        [][]byte `json:"names"`
	Weights      []int    `json:"weights"`
}

// NewCut returns a cut into 2^bits groups, by the top bits of each name. regrouped says that the pool had an entry for each key.
func NewCut(bits int, regrouped bool) *Cut {
	return &Cut{spec: cutSpec{ID: newID(), Bits: bits, Regrouped: regrouped}}
}

// NewRingCut returns a cut in which every group lies on one of a ring's servers.
func NewRingCut(bits int, ring RingSpec) (*Cut, error) {
	c := NewCut(bits, false)
	c.spec.Ring = &ring
	return c, c.prepare()
}

// Renewed returns the same cut under another id.
func (c *Cut) Renewed() *Cut {
	next := *c
	next.spec.ID = newID()
	return &next
}

func newID() string { return rand.Text()[:12] }

// prepare gives each server of the ring a run of groups, in proportion to its weight.
func (c *Cut) prepare() (err error) {
	if c.spec.Bits < MinBits || c.spec.Bits > MaxBits {
		return fmt.Errorf("groups of %d bits are not %d to %d", c.spec.Bits, MinBits, MaxBits)
	}
	r := c.spec.Ring
	if r == nil {
		return nil
	}
	if len(r.Names) != len(r.Weights) || len(r.Names) > c.Groups() {
		return fmt.Errorf("a ring of %d names and %d weights cannot be cut into groups", len(r.Names), len(r.Weights))
	}
	var servers []twem.Server
	var total uint64
	for i, name := range r.Names {
		servers = append(servers, twem.Server{Name: string(name), Weight: r.Weights[i]})
		total += uint64(r.Weights[i])
	}
	if c.ring, err = twem.NewRing(r.Distribution, r.Hash, string(r.HashTag), servers); err != nil {
		return err
	}
	spare := uint64(c.Groups() - len(servers)) // once each has one
	var before uint64
	c.starts = []uint64{0}
	for i, s := range servers {
		before += uint64(s.Weight)
		high, low := bits.Mul64(spare, before)
		shared, _ := bits.Div64(high, low, total)
		c.starts = append(c.starts, shared+uint64(i+1))
	}
	return nil
}

// MarshalJSON gives the stored form.
func (c *Cut) MarshalJSON() ([]byte, error) { return json.Marshal(c.spec) }

// UnmarshalJSON reads the stored form.
func (c *Cut) UnmarshalJSON(text []byte) error {
	if err := json.Unmarshal(text, &c.spec); err != nil {
		return err
	}
	return c.prepare()
}

// ID tells a cut from every other. A nil one has "".
func (c *Cut) ID() string {
	if c == nil {
		return ""
	}
	return c.spec.ID
}

// Bits is the pool's unit_bits.
func (c *Cut) Bits() int { return c.spec.Bits }

// Groups is the number of groups.
func (c *Cut) Groups() int { return 1 << c.spec.Bits }

// RegroupedTo is as in [store.TableState]. A nil cut has 0.
func (c *Cut) RegroupedTo() int {
	if c == nil || !c.spec.Regrouped {
		return 0
	}
	return c.spec.Bits
}

// Accepts reports whether a config's unit_bits suits the cut. After a regroup, the one from before still does.
func (c *Cut) Accepts(unitBits int) bool {
	return unitBits == c.spec.Bits || unitBits == 64 && c.spec.Regrouped
}

// Name takes a key and its unit at 64 bits, and returns the name that an override of it would have. Its top bits are its group.
func (c *Cut) Name(key []byte, u store.Unit) store.Unit {
	if c.ring != nil {
		server := c.ring.Locate(key)
		first, count := c.starts[server], c.starts[server+1]-c.starts[server]
		high, low := bits.Mul64(uint64(u), count)
		u = store.Unit((first<<(64-c.spec.Bits) + high<<(64-c.spec.Bits)) | low>>c.spec.Bits)
	}
	if IsGroup(u) {
		u += firstName
	}
	return u
}

// GroupOf returns the group of a name. A group is its own.
func (c *Cut) GroupOf(u store.Unit) store.Unit {
	if IsGroup(u) {
		return u
	}
	return u >> (64 - c.spec.Bits)
}

// Has reports whether a unit is a name, or one of the cut's groups.
func (c *Cut) Has(u store.Unit) bool { return c.GroupOf(u) < store.Unit(c.Groups()) }
