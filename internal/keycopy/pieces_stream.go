package keycopy

import (
	"math"
	"slices"
	"strconv"
)

// entriesScript returns 1 if there may be more entries, and a piece's worth from an id on.
const entriesScript = `#!lua flags=no-writes
local start, budget, out = ARGV[1], tonumber(ARGV[2]), {}
while true do
  local page = redis.call('XRANGE', KEYS[1], start, '+', 'COUNT', 16)
  for _, entry in ipairs(page) do
    out[#out + 1] = entry
    for _, text in ipairs(entry[2]) do budget = budget - #text - 64 end
    if budget <= 0 then return {1, out} end
    start = '(' .. entry[1]
  end
  if #page < 16 or start == '(18446744073709551615-18446744073709551615' then return {0, out} end
end`

// pendingBytes is what a pending entry counts for in a piece.
const pendingBytes = 256

var maxStreamID = streamID{math.MaxUint64, math.MaxUint64}

// A stream's pieces are its head, its ranges in order, and its tail.
type (
	// streamHead creates the key, the groups and their consumers. Its stream has no entries, pending or not.
	streamHead struct{ stream }
	// streamTail sets the counters, which adding entries changes.
	streamTail struct{ stream }
	// streamRange is the entries between two ids, with those that each group has pending there.
	streamRange struct {
		stream
		earlier int // entries before the range
	}
)

func (r pieceReader) eachOfStream(visit visitor) error {
	info, err := r.conn.Do("XINFO", "STREAM", r.key, "FULL", "COUNT", "1")
	if err != nil {
		return err
	}
	outline, _, err := parseStreamInfo(info)
	if err != nil {
		return err
	}
	if len(outline.features) > 0 {
		return errIndivisible
	}
	outline.entries = nil
	for i := range outline.groups {
		outline.groups[i].pending = nil
	}
	if err := visit(streamHead{outline}); err != nil {
		return err
	}
	for start, earlier := "-", 0; ; {
		part, end, err := r.readRange(outline.groups, start)
		if err != nil {
			return err
		}
		if err := visit(streamRange{part, earlier}); err != nil {
			return err
		}
		if end == maxStreamID {
			return visit(streamTail{outline})
		}
		start = "(" + end.String()
		earlier += len(part.entries)
	}
}

// readRange reads from start up to the id at which the entries, or any group's pending ones, fill their share of a piece.
func (r pieceReader) readRange(groups []group, start string) (part stream, end streamID, err error) {
	page, err := r.runScript(entriesScript, start)
	if err != nil {
		return part, end, err
	}
	var p xinfoParser
	part.entries = p.entries(page[1])
	end = maxStreamID
	if page[0].Int == 1 {
		end = part.entries[len(part.entries)-1].id
	}
	for _, g := range groups {
		limit := max(int(r.bytes)/pendingBytes/len(groups), 1)
		list, err := r.readPending(g.name, start, end, limit)
		if err != nil {
			return part, end, err
		}
		if len(list) == limit {
			end = list[limit-1].id
		}
		part.groups = append(part.groups, group{name: g.name, pending: list})
	}
	part.entries = slices.DeleteFunc(part.entries, func(e entry) bool { return e.id.compare(end) > 0 })
	for i, g := range part.groups {
		part.groups[i].pending = slices.DeleteFunc(g.pending, func(e pending) bool { return e.id.compare(end) > 0 })
	}
	return part, end, p.err
}

func (r pieceReader) readPending(group, start string, end streamID, limit int) ([]pending, error) {
	r.conn.Send("TIME") // XPENDING gives idle times, which count from the server's clock
	r.conn.Send("XPENDING", r.key, group, start, end.String(), strconv.Itoa(limit))
	replies, err := r.conn.ReceiveN(2)
	if err != nil {
		return nil, err
	}
	var p xinfoParser
	clock := p.tuple(replies[0], 2)
	now := p.number(clock[0])*1000 + p.number(clock[1])/1000
	var list []pending
	for _, item := range replies[1].Elems {
		parts := p.tuple(item, 4)
		list = append(list, pending{p.id(parts[0]), string(parts[1].Text), now - parts[2].Int, parts[3].Int})
	}
	return list, p.err
}

func (h streamHead) build(b *builder) {
	const scratch = "scratch" // nothing else makes an empty stream without using up an id
	b.add("XGROUP", "CREATE", b.key, scratch, "0", "MKSTREAM")
	b.add("XGROUP", "DESTROY", b.key, scratch)
	for _, g := range h.groups {
		g.build(b)
	}
}

func (r streamRange) build(b *builder) {
	placeholders := r.deletedPending()
	r.addEntries(b, placeholders)
	for _, g := range r.groups {
		g.claimPending(b)
	}
	r.removePlaceholders(b, placeholders, r.earlier)
}

func (t streamTail) build(b *builder) { t.setCounters(b) }

func (h streamHead) equal(other contents) bool {
	o, ok := other.(streamHead)
	return ok && h.stream.equal(o.stream)
}

func (r streamRange) equal(other contents) bool {
	o, ok := other.(streamRange)
	return ok && r.stream.equal(o.stream)
}

func (t streamTail) equal(other contents) bool {
	o, ok := other.(streamTail)
	return ok && t.stream.equal(o.stream)
}
