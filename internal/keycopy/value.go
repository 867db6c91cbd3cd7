package keycopy

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// value is a key as it was read, in a form that no version or encoding affects.
type value struct {
	key      string
	ttl      ttl
	contents contents
}

// contents is what a key of one type holds.
type contents interface {
	// build adds the commands that create it under a key that does not exist.
	build(b *builder)
	equal(other contents) bool
}

// valueType says how to read one type. Each takes a single command, so the
// read is atomic without MULTI, in which a full server queues nothing.
type valueType struct {
	before, after []string // the command's words around the key
	parse         func(resp.Value) (contents, error)
}

// typeNamed takes a reply to TYPE.
func typeNamed(name string) valueType {
	switch name {
	case "string":
		return valueType{[]string{"GET"}, nil, parseString}
	case "list":
		return valueType{[]string{"LRANGE"}, []string{"0", "-1"}, parseList}
	case "set":
		return valueType{[]string{"SMEMBERS"}, nil, parseSet}
	case "zset":
		return valueType{[]string{"ZRANGE"}, []string{"0", "-1", "WITHSCORES"}, parseSortedSet}
	case "hash":
		return valueType{[]string{"HGETALL"}, nil, parseHash}
	case "stream":
		return valueType{[]string{"XINFO", "STREAM"}, []string{"FULL", "COUNT", "0"}, parseStream}
	}
	return valueType{[]string{"DUMP"}, nil, func(reply resp.Value) (contents, error) {
		return opaque{name, reply.Text}, nil
	}}
}

func texts(values []resp.Value) []string {
	out := make([]string, len(values))
	for i, v := range values {
		out[i] = string(v.Text)
	}
	return out
}

// text is a string, and so also a bitmap or a HyperLogLog.
type text string

func parseString(reply resp.Value) (contents, error) { return text(reply.Text), nil }

func (t text) build(b *builder) { b.add("SET", b.key, string(t)) }

func (t text) equal(other contents) bool {
	o, ok := other.(text)
	return ok && t == o
}

type list []string

func parseList(reply resp.Value) (contents, error) { return list(texts(reply.Elems)), nil }

func (l list) build(b *builder) { b.addAll("RPUSH", l, 1) }

func (l list) equal(other contents) bool {
	o, ok := other.(list)
	return ok && slices.Equal(l, o)
}

type set []string // in the server's order

func parseSet(reply resp.Value) (contents, error) { return set(texts(reply.Elems)), nil }

func (s set) build(b *builder) { b.addAll("SADD", s, 1) }

func (s set) equal(other contents) bool {
	o, ok := other.(set)
	return ok && slices.Equal(slices.Sorted(slices.Values(s)), slices.Sorted(slices.Values(o)))
}

type sortedSet []scored // by score, then member

// scored holds a number, since versions print the same score differently.
type scored struct {
	member string
	score  float64
}

func parseSortedSet(reply resp.Value) (contents, error) {
	var flat []resp.Value
	for _, elem := range reply.Elems {
		if elem.Kind == '*' { // RESP3 nests each pair
			flat = append(flat, elem.Elems...)
		} else {
			flat = append(flat, elem)
		}
	}
	if len(flat)%2 != 0 {
		return nil, errMalformed
	}
	z := make(sortedSet, 0, len(flat)/2)
	for pair := range slices.Chunk(flat, 2) {
		score, err := strconv.ParseFloat(string(pair[1].Text), 64)
		if err != nil {
			return nil, fmt.Errorf("a score: %w", err)
		}
		z = append(z, scored{string(pair[0].Text), score})
	}
	return z, nil
}

func (z sortedSet) build(b *builder) {
	args := make([]string, 0, 2*len(z))
	for _, s := range z {
		args = append(args, formatScore(s.score), s.member)
	}
	b.addAll("ZADD", args, 2)
}

// formatScore spells the infinities as Redis does, "+inf" and "-inf".
func formatScore(score float64) string {
	return strings.ToLower(strconv.FormatFloat(score, 'g', -1, 64))
}

func (z sortedSet) equal(other contents) bool {
	o, ok := other.(sortedSet)
	return ok && slices.Equal(z, o)
}

// opaque is a value of a module's type, or of one newer than this code.
type opaque struct {
	typeName string
	payload  []byte // from DUMP
}

func (o opaque) build(b *builder) {
	b.refusal = fmt.Sprintf("its type, %q, can be copied only in a DUMP format that the destination reads", o.typeName)
}

// equal may miss equal values that are packed differently. Both copies are then kept, which is the safe mistake.
func (o opaque) equal(other contents) bool {
	p, ok := other.(opaque)
	return ok && o.typeName == p.typeName && bytes.Equal(o.body(), p.body())
}

// body leaves out the format's version and the checksum, which end a dump.
func (o opaque) body() []byte {
	const footer = 2 + 8
	return o.payload[:max(len(o.payload)-footer, 0)]
}

// ttl is the time that a key or a hash field had left when it was read.
// It is relative, so the two servers' clocks need not agree. The zero value never expires.
type ttl struct {
	millis int64
	readAt time.Time
}

// newTTL takes a reply to PTTL or HPTTL.
func newTTL(pttl int64, readAt time.Time) ttl {
	if pttl == -1 {
		return ttl{}
	}
	return ttl{pttl, readAt}
}

func (t ttl) expires() bool { return !t.readAt.IsZero() }

// gone reports a key that is missing (a PTTL of -2) or expires now (0), which RESTORE would take to mean never.
func (t ttl) gone() bool { return t.expires() && t.millis <= 0 }

// left returns the milliseconds left at now: at least 1, or 0 if it never expires.
func (t ttl) left(now time.Time) int64 {
	if !t.expires() {
		return 0
	}
	// The server adds its clock to this, and the sum must not overflow even if that clock is a year ahead.
	const year = 365 * 24 * time.Hour
	longest := math.MaxInt64 - now.Add(year).UnixMilli()
	left := t.millis - now.Sub(t.readAt).Milliseconds()
	return min(max(left, 1), longest)
}

// A large collection is written by many commands, each of which ends at one of these limits.
const (
	maxCommandItems = 1000
	maxCommandBytes = 1 << 20 // exceeded by at most one item
)

// builder collects the commands that replace one key with a value.
type builder struct {
	key      string
	now      time.Time // what TTLs count from
	commands [][]string
	refusal  string // why plain commands cannot make the value, if so
}

func build(v value) *builder {
	b := &builder{key: v.key, now: time.Now()}
	b.add("UNLINK", v.key)
	v.contents.build(b)
	if v.ttl.expires() {
		b.add("PEXPIRE", v.key, strconv.FormatInt(v.ttl.left(b.now), 10))
	}
	return b
}

func (b *builder) add(args ...string) { b.commands = append(b.commands, args) }

// addAll spreads args over as many commands as the limits need. An item is width arguments long.
func (b *builder) addAll(command string, args []string, width int) {
	for len(args) > 0 {
		end, size := 0, 0
		for end < len(args) && end < maxCommandItems*width && size < maxCommandBytes {
			for _, arg := range args[end : end+width] {
				size += len(arg)
			}
			end += width
		}
		b.add(append([]string{command, b.key}, args[:end]...)...)
		args = args[end:]
	}
}
