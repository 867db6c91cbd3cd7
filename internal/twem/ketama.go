package twem

import (
	"cmp"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"slices"
)

const (
	pointsPerServer = 160 // on average
	pointsPerDigest = md5.Size / 4
	maxLabelLen     = 272 // twemproxy's buffer for "name-i"
)

// Ketama is twemproxy's consistent-hash ring.
type Ketama struct {
	points []point // by position
}

type point struct {
	position uint32
	server   int
}

// NewKetama builds the ring of one or more servers with positive weights.
// Their order does not affect placement.
func NewKetama(servers []Server) *Ketama {
	total := totalWeight(servers)
	points := make([]point, 0, pointsPerServer*len(servers))
	for i, s := range servers {
		for n := range digests(s.Weight, total, len(servers)) {
			label := fmt.Appendf(nil, "%s-%d", s.Name, n)
			digest := md5.Sum(label[:min(len(label), maxLabelLen)])
			for word := range slices.Chunk(digest[:], 4) {
				points = append(points, point{binary.LittleEndian.Uint32(word), i})
			}
		}
	}
	slices.SortFunc(points, func(a, b point) int {
		if a.position != b.position {
			return cmp.Compare(a.position, b.position)
		}
		return servers[a.server].compare(servers[b.server]) // twemproxy leaves ties to qsort
	})
	return &Ketama{points}
}

// digests returns how many digests a server puts on the ring. Each step rounds
// to float32 as twemproxy's does, which gives 25 equal servers 39 each, not 40.
func digests(weight, total, servers int) int {
	share := float32(weight) / float32(total)
	n := float32(float32(share*pointsPerServer) / pointsPerDigest * float32(servers))
	return int(float32(float64(n) + 1e-10))
}

// Starved returns the indexes of the servers whose weight is too small a share
// to earn a point on a ketama ring. They get no keys.
func Starved(servers []Server) (starved []int) {
	total := totalWeight(servers)
	for i, s := range servers {
		if digests(s.Weight, total, len(servers)) == 0 {
			starved = append(starved, i)
		}
	}
	return starved
}

func totalWeight(servers []Server) (total int) {
	for _, s := range servers {
		total += s.Weight
	}
	return total
}

// Locate returns the index of the key's server in the slice given to NewKetama,
// in a pool with the default hash and no hash tag.
func (k *Ketama) Locate(key []byte) int { return k.server(hashKey(fnv1a64, key)) }

func (k *Ketama) server(hash uint32) int {
	i, _ := slices.BinarySearchFunc(k.points, hash, func(p point, h uint32) int {
		return cmp.Compare(p.position, h)
	})
	return k.points[i%len(k.points)].server
}
