// Package twem owns twemproxy's hashes and distributions, and must place every key just as twemproxy does.
// It does no I/O, and knows nothing of the directory.
package twem

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
)

// Server is what the ring knows of a node.
type Server struct {
	Name   string
	Weight int
}

// compare gives the order in which twemproxy keeps servers: s2 before s10.
func (s Server) compare(t Server) int {
	return cmp.Or(cmp.Compare(len(s.Name), len(t.Name)), cmp.Compare(s.Name, t.Name))
}

// Ring places keys as a twemproxy pool does. It is safe for concurrent use.
type Ring struct {
	tag    string // empty, or the opening and closing bytes
	hash   func(key []byte) uint32
	server func(hash uint32) int
}

// NewRing builds the ring of the pool with these settings. hashTag is empty or
// two bytes. The order of the servers does not affect placement.
func NewRing(distribution, hash, hashTag string, servers []Server) (*Ring, error) {
	r := &Ring{tag: hashTag, hash: hashes[hash]}
	switch {
	case r.hash == nil:
		return nil, fmt.Errorf("unknown hash %q", hash)
	case len(hashTag) != 0 && len(hashTag) != 2:
		return nil, fmt.Errorf("hash tag %q is not two bytes", hashTag)
	case len(servers) == 0:
		return nil, errors.New("a ring needs a server")
	}
	for _, s := range servers {
		if s.Weight < 1 {
			return nil, fmt.Errorf("server %q has weight %d; the least is 1", s.Name, s.Weight)
		}
	}
	switch n := len(servers); distribution {
	case "ketama":
		r.server = NewKetama(servers).server
	case "modula":
		r.server = newModula(servers).server
	case "random":
		r.server = func(uint32) int { return rand.IntN(n) }
	default:
		return nil, fmt.Errorf("unknown distribution %q", distribution)
	}
	if len(servers) == 1 {
		r.hash = func([]byte) uint32 { return 0 }
	}
	return r, nil
}

// Locate returns the index of the key's server in the slice given to NewRing.
func (r *Ring) Locate(key []byte) int {
	return r.server(hashKey(r.hash, r.hashed(key)))
}

// hashed returns the part of the key that places it.
func (r *Ring) hashed(key []byte) []byte {
	if r.tag == "" {
		return key
	}
	if open := bytes.IndexByte(key, r.tag[0]); open >= 0 {
		if n := bytes.IndexByte(key[open+1:], r.tag[1]); n > 0 {
			return key[open+1:][:n]
		}
	}
	return key
}

func hashKey(hash func([]byte) uint32, key []byte) uint32 {
	if len(key) == 0 {
		return 0 // twemproxy does not hash the empty key
	}
	return hash(key)
}

// modula gives each server as many consecutive slots as its weight. It keeps
// runs of slots, not slots, since a weight may be in the billions.
type modula []run

type run struct {
	last   uint64 // the run's last slot
	server int
}

func newModula(servers []Server) modula {
	m := make(modula, len(servers))
	for i := range m {
		m[i].server = i
	}
	slices.SortFunc(m, func(a, b run) int { return servers[a.server].compare(servers[b.server]) })
	var slots uint64
	for i := range m {
		slots += uint64(servers[m[i].server].Weight)
		m[i].last = slots - 1
	}
	return m
}

func (m modula) server(hash uint32) int {
	slot := uint64(hash) % (m[len(m)-1].last + 1)
	i, _ := slices.BinarySearchFunc(m, slot, func(r run, slot uint64) int { return cmp.Compare(r.last, slot) })
	return m[i].server
}
