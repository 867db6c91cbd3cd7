package keycopy

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strconv"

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

func formatScore(score float64) string {
	switch {
	case math.IsInf(score, 1):
		return "+inf"
	case math.IsInf(score, -1):
		return "-inf"
	}
	return strconv.FormatFloat(score, 'g', -1, 64)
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
	b.refuse(fmt.Sprintf("its type, %q, can be copied only in a DUMP format that the destination reads", o.typeName))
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
