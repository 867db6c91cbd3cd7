package seal

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/group"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// In a grouped pool a seal also has the node's holdings, in a library for each part of the table. They count only
// beside a barrier that has their digests. So whatever writes or deletes a barrier alone voids them, and leaves none that misleads.

const holdingsPart = "groups_"

func holdingsName(part int) string { return fmt.Sprintf("%s%02d", holdingsPart, part) }

// holdingsRecord is one part of a node's holdings.
type holdingsRecord struct {
	Part int    `json:"part"`
	Data []byte `json:"data"`
}

// Digests returns those of the holdings that were written with the barrier, or nil.
func (b *Barrier) Digests() []uint64 {
	if b == nil || len(b.Holdings) != 8*group.Parts {
		return nil
	}
	digests := make([]uint64, group.Parts)
	for i := range digests {
		digests[i] = binary.BigEndian.Uint64(b.Holdings[8*i:])
	}
	return digests
}

// AdvanceWith is Advance in a grouped pool. It takes the digests of all the parts, and those parts that the node lacks.
// They are written in one transaction with the barrier. It reports false if the node is full, and so has no barrier now.
func AdvanceWith(c *node.Conn, b Barrier, digests []uint64, parts map[int][]byte) (written bool, err error) {
	for _, digest := range digests {
		b.Holdings = binary.BigEndian.AppendUint64(b.Holdings, digest)
	}
	var libraries []string
	for part, data := range parts {
		libraries = append(libraries, code(c, holdingsName(part), record{Holdings: &holdingsRecord{part, data}}))
	}
	err = c.LoadLibraries(append(libraries, code(c, barrierPart, record{Barrier: &b})))
	if node.HasCode(err, "OOM") {
		return false, remove(c, barrierPart)
	}
	return err == nil, err
}

// Whole is every part of a seal, as it was at one moment.
type Whole struct {
	Seal
	Topology store.Topology
	runID    string // of the server that it was read from
	parts    [group.Parts][]byte
}

// ReadWhole reads a seal with one command.
func ReadWhole(c *node.Conn) (*Whole, error) {
	records, err := read(c, libraryName(c.DB(), "*"))
	w := &Whole{runID: c.RunID}
	for _, r := range records {
		w.Owner = cmp.Or(r.Owner, w.Owner)
		w.Barrier = cmp.Or(r.Barrier, w.Barrier)
		if r.Topology != nil {
			w.Topology = r.Topology
		}
		if h := r.Holdings; h != nil && h.Part >= 0 && h.Part < group.Parts {
			w.parts[h.Part] = h.Data
		}
	}
	return w, err
}

// Digests returns those of the parts that the node really has, as they would be under a cut.
func (w *Whole) Digests(cut *group.Cut) []uint64 {
	digests := make([]uint64, group.Parts)
	for i, data := range w.parts {
		digests[i] = group.Digest(cut, data)
	}
	return digests
}

// Holdings returns the units that the node has now, apart from those in the barrier's moves. It returns nil if the seal
// cannot vouch for that: a part is missing, or the node has restarted, or it may have keys of other nodes' units.
func (w *Whole) Holdings(cut *group.Cut) [][]byte {
	o, b := w.Owner, w.Barrier
	if o == nil || o.Cut.ID() != cut.ID() || o.RunID != w.runID || o.Duplicates || b == nil || b.Generation != o.Generation {
		return nil
	}
	if !slices.Equal(b.Digests(), w.Digests(cut)) {
		return nil
	}
	return w.parts[:]
}

// Fits reports whether the owner is a grouped pool that a proxy with these settings can serve.
func (o *Owner) Fits(naming store.Naming) bool {
	if o == nil || o.Cut == nil || o.Generation == Disowned || !o.Cut.Accepts(naming.Bits) {
		return false
	}
	return slices.ContainsFunc([]int{o.Cut.Bits(), 64}, func(bits int) bool {
		naming.Bits = bits
		return o.Naming == DescribeNaming(naming)
	})
}

// Is reports whether the owner is the pool that a proxy has these settings for, on the same directory.
func (o *Owner) Is(id Identity, naming store.Naming) bool {
	if o.Fits(naming) {
		id.Naming = o.Naming // after a regroup, configs may differ in unit_bits
	}
	return o.Identity == id
}

// RemoveHoldings deletes any that the seal had, from a node whose pool is no longer grouped.
func (w *Whole) RemoveHoldings(c *node.Conn) error {
	for i, data := range w.parts {
		if data == nil {
			continue
		}
		if err := c.DeleteLibrary(libraryName(c.DB(), holdingsName(i))); err != nil {
			return err
		}
	}
	return nil
}
