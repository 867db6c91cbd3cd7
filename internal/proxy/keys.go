package proxy

import (
	"cmp"
	"maps"
	"slices"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/printable"
)

// Limits on what Keys returns.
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

// Keys merges what each loop has sampled. It waits for no node and no directory.
func (s *Server) Keys() Keys {
	hot, big := map[uint64]HotKey{}, map[uint64]BigKey{}
	s.onEachLoop(func(l *loop) {
		for k, rate := range l.sampler.hottest(l.now) {
			hot[k.hash] = HotKey{k.printable(), l.nodeOf(k), hot[k.hash].Rate + rate}
		}
		for k, size := range l.sampler.biggest() {
			big[k.hash] = BigKey{k.printable(), l.nodeOf(k), max(big[k.hash].Bytes, int64(size))}
		}
	})
	return Keys{
		Hottest: top(hot, func(a, b HotKey) int { return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Key, b.Key)) }),
		Biggest: top(big, func(a, b BigKey) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), cmp.Compare(a.Key, b.Key)) }),
	}
}

func top[T any](all map[uint64]T, order func(a, b T) int) []T {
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

func (l *loop) nodeOf(k *keyName) string {
	if k.length > MaxKeyShown {
		return ""
	}
	key := k.text[:k.length]
	u, _ := l.pool.Naming.Unit(key)
	b := l.slots[l.view.Cached(u)]
	if b == nil && l.view.Ring != nil {
		b = l.backendOf(l.view.Ring.Locate(key))
	}
	if b == nil {
		return ""
	}
	return b.node.Name
}

// sample looks at l.cmd, which has just been dispatched. r is its reply, if that is still due.
func (l *loop) sample(c *client, r *request) {
	s := &l.sampler
	if l.keys = l.keys[:0]; c.command != nil {
		l.keys = c.command.AppendKeys(l.keys, l.cmd.Args)
	}
	if s.skip < 0 {
		s.count(l.keys)
	}
	if len(l.keys) != 1 { // or there is no telling whose the bytes are
		return
	}
	if r != nil {
		r.key = s.name(l.keys[0])
	} else if c.size >= largeReply { // in a transaction
		s.weigh(s.name(l.keys[0]), c.size, l.now)
	}
}
