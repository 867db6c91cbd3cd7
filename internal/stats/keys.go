package stats

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/printable"
)

// Limits on Keys.
const (
	TopKeys     = 10  // in each list
	MaxKeyShown = 256 // bytes of a key; a longer one is cut, quoted, and followed by "..."
)

// Keys is what stands out in the recent traffic of one proxy, by sampling. Each list starts with its greatest.
type Keys struct {
	Hottest []HotKey `json:"hottest"`
	Biggest []BigKey `json:"biggest"`
}

// HotKey is a key that many commands name.
type HotKey struct {
	Key  string  `json:"key"`            // as printable.Key gives it
	Node string  `json:"node,omitempty"` // empty unless the proxy knows it without asking
	Rate float64 `json:"rate"`           // requests a second, over about the last five seconds
}

// BigKey is a key with large commands or replies.
type BigKey struct {
	Key   string `json:"key"`
	Node  string `json:"node,omitempty"`
	Bytes int64  `json:"bytes"` // of the largest in the last minute
}

// Ranking merges the samplers of several loops.
type Ranking struct {
	hot map[uint64]HotKey
	big map[uint64]BigKey
}

// NewRanking returns an empty Ranking.
func NewRanking() *Ranking { return &Ranking{map[uint64]HotKey{}, map[uint64]BigKey{}} }

// Add takes one loop's samples. nodeOf names a key's node, or returns "".
func (r *Ranking) Add(s *Sampler, now time.Duration, nodeOf func(key []byte) string) {
	for k, rate := range s.hottest(now) {
		r.hot[k.hash] = HotKey{k.printable(), k.node(nodeOf), r.hot[k.hash].Rate + rate}
	}
	for k, size := range s.biggest() {
		r.big[k.hash] = BigKey{k.printable(), k.node(nodeOf), max(r.big[k.hash].Bytes, int64(size))}
	}
}

// Top returns the first TopKeys of each list.
func (r *Ranking) Top() Keys {
	return Keys{
		Hottest: top(r.hot, func(a, b HotKey) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Key, b.Key)) }),
		Biggest: top(r.big, func(a, b BigKey) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Key, b.Key)) }),
	}
}

func top[T HotKey | BigKey](all map[uint64]T, order func(a, b T) int) []T {
	list := slices.AppendSeq([]T{}, maps.Values(all))
	slices.SortFunc(list, order)
	return list[:min(len(list), TopKeys)]
}

func (k *keyName) printable() string {
	if k.length > MaxKeyShown {
		return strconv.Quote(string(k.text[:])) + "..."
	}
	return printable.Key(string(k.text[:k.length]))
}

func (k *keyName) node(nodeOf func(key []byte) string) string {
	if k.length > MaxKeyShown { // what is left of it may be on another node
		return ""
	}
	return nodeOf(k.text[:k.length])
}
