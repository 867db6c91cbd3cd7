package balance

import (
	"encoding/binary"
	"math"
)

const (
	reportFormat = 1
	// maxEntries keeps a report within the 1 MiB that cluster carries. Further
	// nodes are left out of gossip.
	maxEntries = 16384
	// minEntrySize is the length of an entry whose varints are all one byte.
	minEntrySize = 28
)

// A report is a proxy's whole state of a pool, so any one makes up for those
// lost before it. On the wire a format byte precedes the fields, in order.
// Ids, keys and floats take 8 bytes, little-endian; the rest are varints.
type report struct {
	id   uint64
	tick uint64  // on the sender's clock
	rate float64 // placements a tick

	poll     uint64 // numbers the poll in the entries; 0 if there is none
	pollAge  uint64 // ticks since it began
	pollTook uint64

	entries []entry
}

// An entry is what a report says of one node.
type entry struct {
	node  nodeKey
	count counter // the sender's own placements
	age   uint64  // ticks since the first of them

	// The node's load and estimated average in the sender's router.
	load, average float64

	reading uint64 // sent as reading+1, or as 0 unless read
	read    bool
}

func (r report) encode() []byte {
	le := binary.LittleEndian
	b := make([]byte, 0, 32+40*len(r.entries))
	b = append(b, reportFormat)
	b = le.AppendUint64(b, r.id)
	b = appendUvarints(b, r.tick)
	b = le.AppendUint64(b, math.Float64bits(r.rate))
	b = appendUvarints(b, r.poll, r.pollAge, r.pollTook, uint64(len(r.entries)))
	for _, e := range r.entries {
		b = le.AppendUint64(b, uint64(e.node))
		b = appendUvarints(b, e.count.placed, e.count.undone, e.age)
		b = le.AppendUint64(b, math.Float64bits(e.load))
		b = le.AppendUint64(b, math.Float64bits(e.average))
		if e.read {
			b = appendUvarints(b, e.reading+1)
		} else {
			b = append(b, 0)
		}
	}
	return b
}

func appendUvarints(b []byte, xs ...uint64) []byte {
	for _, x := range xs {
		b = binary.AppendUvarint(b, x)
	}
	return b
}

// decodeReport reports false if b is malformed or in another format.
func decodeReport(b []byte) (report, bool) {
	if len(b) == 0 || b[0] != reportFormat {
		return report{}, false
	}
	d := decoder{rest: b[1:]}
	r := report{
		id:       d.fixed(),
		tick:     d.uvarint(1 << 53),
		rate:     d.float(),
		poll:     d.uvarint(math.MaxInt64),
		pollAge:  d.uvarint(history),
		pollTook: d.uvarint(history),
	}
	r.entries = make([]entry, d.uvarint(uint64(min(maxEntries, len(b)/minEntrySize))))
	for i := range r.entries {
		e := &r.entries[i]
		e.node = nodeKey(d.fixed())
		e.count = counter{d.uvarint(math.MaxInt64), d.uvarint(math.MaxInt64)}
		e.age = d.uvarint(math.MaxInt64)
		e.load = d.float()
		e.average = d.float()
		if x := d.uvarint(math.MaxInt64); x > 0 {
			e.reading, e.read = x-1, true
		}
	}
	return r, !d.bad && len(d.rest) == 0 && r.rate >= 0
}

// A decoder returns zero for a field it cannot read, and remembers that.
type decoder struct {
	rest []byte
	bad  bool
}

func (d *decoder) fixed() uint64 {
	if len(d.rest) < 8 {
		d.bad = true
		return 0
	}
	x := binary.LittleEndian.Uint64(d.rest)
	d.rest = d.rest[8:]
	return x
}

func (d *decoder) uvarint(limit uint64) uint64 {
	x, n := binary.Uvarint(d.rest)
	if n <= 0 || x > limit {
		d.bad = true
		return 0
	}
	d.rest = d.rest[n:]
	return x
}

// float refuses values that could make a sum of loads infinite or NaN.
func (d *decoder) float() float64 {
	x := math.Float64frombits(d.fixed())
	if math.IsNaN(x) || math.Abs(x) > math.MaxInt64 {
		d.bad = true
		return 0
	}
	return x
}
