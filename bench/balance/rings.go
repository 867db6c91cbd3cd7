package balance

import (
	"cmp"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"math/big"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/dgryski/go-rendezvous"
	"github.com/golang/groupcache/consistenthash"

	"github.com/ideaproxy/ideaproxy/internal/twem"
	"github.com/ideaproxy/ideaproxy/router"
)

const ringPoints = 160

// aliases lists each node once for each unit of its weight, which is how users
// give weights to a scheme that has none.
func aliases(nodes []node) (names []string) {
	for _, n := range nodes {
		names = append(names, n.name)
		for i := 1; i < n.weight; i++ {
			names = append(names, fmt.Sprintf("%s#%d", n.name, i))
		}
	}
	return names
}

func newTable(nodes []node, _ int) ring { return router.NewTable(aliases(nodes)).Get }

// newGroupcache gets as many points as ketama, where groupcache itself uses 50.
func newGroupcache(nodes []node, _ int) ring {
	m := consistenthash.New(ringPoints, nil)
	m.Add(aliases(nodes)...)
	return m.Get
}

func newRendezvous(nodes []node, _ int) ring {
	return rendezvous.New(aliases(nodes), xxhash.Sum64String).Lookup
}

func newKetamaFNV(nodes []node, _ int) ring {
	servers := make([]twem.Server, len(nodes))
	for i, n := range nodes {
		servers[i] = twem.Server{Name: n.name, Weight: n.weight}
	}
	k := twem.NewKetama(servers)
	return func(key string) string { return nodes[k.Locate([]byte(key))].name }
}

func newKetamaMD5(nodes []node, _ int) ring {
	c := newCircle(nodes)
	return func(key string) string {
		digest := md5.Sum([]byte(key))
		return nodes[c[c.find(binary.LittleEndian.Uint32(digest[:]))].node].name
	}
}

// A circle is ketama's points, by position.
type circle []point

type point struct {
	position uint32
	node     int32
}

func newCircle(nodes []node) circle {
	c, total := make(circle, 0, ringPoints*len(nodes)), totalWeight(nodes)
	for i, n := range nodes {
		for d := range ringPoints / 4 * len(nodes) * n.weight / total {
			digest := md5.Sum(fmt.Appendf(nil, "%s-%d", n.name, d))
			for word := range slices.Chunk(digest[:], 4) {
				c = append(c, point{binary.LittleEndian.Uint32(word), int32(i)})
			}
		}
	}
	slices.SortFunc(c, func(a, b point) int {
		return cmp.Or(cmp.Compare(a.position, b.position), cmp.Compare(a.node, b.node))
	})
	return c
}

// find returns the index of the first point at or after a position.
func (c circle) find(position uint32) int {
	i, _ := slices.BinarySearchFunc(c, position, func(p point, at uint32) int { return cmp.Compare(p.position, at) })
	return i % len(c)
}

func newJump(nodes []node, _ int) ring {
	names := aliases(nodes)
	return func(key string) string { return names[jump(xxhash.Sum64String(key), len(names))] }
}

// jump is Lamping and Veach's jump consistent hash.
func jump(key uint64, buckets int) (bucket int) {
	for next := 0; next < buckets; {
		bucket = next
		key = key*2862933555777941757 + 1
		next = int(float64(bucket+1) * (1 << 31 / float64(key>>33+1)))
	}
	return bucket
}

// newMaglev fills the look-up table of Eisenbud et al., whose size is a prime
// of at least 65,537 and at least 100 entries a node. A change of size would
// move every key, so it is planned for the largest the pool will be.
func newMaglev(nodes []node, maxWeight int) ring {
	names := aliases(nodes)
	size := uint64(max(65537, 100*maxWeight))
	for !new(big.Int).SetUint64(size).ProbablyPrime(0) {
		size++
	}
	next, skip := make([]uint64, len(names)), make([]uint64, len(names))
	for i, name := range names {
		next[i] = xxhash.Sum64String(name) % size
		skip[i] = xxhash.Sum64String(name+"/skip")%(size-1) + 1
	}
	table := slices.Repeat([]int32{-1}, int(size))
	for turn := range table {
		i := turn % len(names)
		for table[next[i]] >= 0 {
			next[i] = (next[i] + skip[i]) % size
		}
		table[next[i]] = int32(i)
	}
	return func(key string) string { return names[table[xxhash.Sum64String(key)%size]] }
}
