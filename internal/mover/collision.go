package mover

import (
	"cmp"
	"hash/crc32"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// collisions finds plain keys that share a unit, in 16 bytes of memory a key.
func (m *Mover) collisions(n store.Node, c *node.Conn, report *CheckReport) error {
	type fingerprint struct {
		unit store.Unit
		sum  uint32 // tells another key from the same one seen twice
	}
	var prints []fingerprint
	err := scan(c, func(keys []string) error {
		for _, key := range keys {
			if u, plain := m.unit(key); plain {
				prints = append(prints, fingerprint{u, crc32.ChecksumIEEE([]byte(key))})
			}
		}
		return nil
	})
	slices.SortFunc(prints, func(a, b fingerprint) int { return cmp.Compare(a.unit, b.unit) })
	shared := map[store.Unit]bool{}
	for i := 1; i < len(prints); i++ {
		if prints[i].unit == prints[i-1].unit && prints[i].sum != prints[i-1].sum {
			shared[prints[i].unit] = true
		}
	}
	if err != nil || len(shared) == 0 {
		return err
	}
	keys, err := m.scanFor(c, shared)
	for _, key := range keys {
		report.add(Finding{Kind: Collision, Key: key, Node: n.Name, Detail: "rename it before moving keys"})
	}
	return err
}
