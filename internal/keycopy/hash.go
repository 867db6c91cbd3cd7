package keycopy

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// expirySlack is how far apart two copies of a field may expire. A copy's TTL
// is longer than the original's by the time that it spent on the way.
const expirySlack = time.Second

type hash []field // in the server's order

type field struct {
	name, value string
	ttl         ttl
	askedAt     time.Time // when its TTL was asked for, which is before the server measured it
}

// expiring reports whether the field may expire within the slack, however long its TTL took to arrive.
func (f field) expiring(now time.Time) bool {
	return f.ttl.expires() && f.ttl.millis <= (now.Sub(f.askedAt)+expirySlack).Milliseconds()
}

func parseHash(reply resp.Value) (contents, error) {
	if len(reply.Elems)%2 != 0 {
		return nil, errMalformed
	}
	h := make(hash, 0, len(reply.Elems)/2)
	for pair := range slices.Chunk(reply.Elems, 2) {
		h = append(h, field{name: string(pair[0].Text), value: string(pair[1].Text)})
	}
	return h, nil
}

// hasFieldTTLs reports whether a server's hash fields can expire.
func hasFieldTTLs(c *node.Conn) (bool, error) {
	known, err := hasCommand(c, "HPTTL")
	if err == nil && !known && c.AtLeast(7, 4) {
		// To go on would make its expiring fields last for ever.
		return false, fmt.Errorf("%s lacks HPTTL, which copying a hash needs; remove the rename-command from its config", c.Server)
	}
	return known, err
}

// readFieldTTLs fills in the TTLs of the fields of the hashes among values.
func readFieldTTLs(c *node.Conn, values []value) error {
	askedAt := time.Now()
	var asked []hash
	for _, v := range values {
		h, _ := v.contents.(hash)
		for part := range slices.Chunk(h, maxCommandItems) {
			args := []string{"HPTTL", v.key, "FIELDS", strconv.Itoa(len(part))}
			for _, f := range part {
				args = append(args, f.name)
			}
			c.Send(args...)
			asked = append(asked, part)
		}
	}
	replies, err := c.ReceiveN(len(asked))
	if err != nil {
		return err
	}
	now := time.Now()
	for i, part := range asked {
		if len(replies[i].Elems) != len(part) {
			return errMalformed
		}
		for j, pttl := range replies[i].Elems {
			part[j].ttl = newTTL(pttl.Int, now)
			part[j].askedAt = askedAt
		}
	}
	return nil
}

// expired reports whether every field went between the reads of the values and of their TTLs.
func (h hash) expired() bool {
	return !slices.ContainsFunc(h, func(f field) bool { return !f.ttl.gone() })
}

func (h hash) hasTTLs() bool {
	return slices.ContainsFunc(h, func(f field) bool { return f.ttl.expires() && !f.ttl.gone() })
}

func (h hash) build(b *builder) {
	args := make([]string, 0, 2*len(h))
	for _, f := range h {
		if !f.ttl.gone() {
			args = append(args, f.name, f.value)
		}
	}
	b.addAll("HSET", args, 2)
	for _, f := range h {
		if f.ttl.expires() && !f.ttl.gone() {
			b.add("HPEXPIRE", b.key, strconv.FormatInt(f.ttl.left(b.now), 10), "FIELDS", "1", f.name)
		}
	}
}

// equal overlooks a field that only one side has if it is about to expire, since its twin may just have.
func (h hash) equal(other contents) bool {
	o, ok := other.(hash)
	return ok && h.within(o) && o.within(h)
}

// within reports whether other has all of h's fields that are not about to expire.
func (h hash) within(other hash) bool {
	values := make(map[string]string, len(other))
	for _, f := range other {
		values[f.name] = f.value
	}
	now := time.Now()
	return !slices.ContainsFunc(h, func(f field) bool {
		value, found := values[f.name]
		return found && value != f.value || !found && !f.expiring(now)
	})
}
