package mover

import (
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/store"
)

// merge hands keys to their unit's owner, while nobody is served that unit.
// It leaves, and returns, those that the owner has with another value.
func (t *tenure) merge(from permit, owner store.Node, keys []string) (conflicts []string, err error) {
	src, err := from.conn()
	if err != nil {
		return nil, err
	}
	dst, err := t.conn(owner)
	if err != nil {
		return nil, err
	}
	copier, err := t.copier(src, dst, cautiousChunk)
	if err != nil {
		return nil, err
	}
	var merged []string
	for len(keys) > 0 {
		copied, taken, err := copier.Copy(keys)
		if err != nil {
			return nil, fmt.Errorf("merging into %s: %w", owner.Name, err)
		}
		merged = append(merged, copied...)
		keys = nil
		for _, key := range taken {
			switch verdict, err := keycopy.Equal(src, dst, key); {
			case err != nil:
				return nil, fmt.Errorf("comparing %s with %s: %w", from.node.Name, owner.Name, err)
			case verdict == keycopy.OnlyFirst: // the owner's has just expired
				keys = append(keys, key)
			case verdict == keycopy.Different:
				conflicts = append(conflicts, key)
			default:
				merged = append(merged, key)
			}
		}
	}
	if err := replicate(dst); err != nil {
		return nil, onNode(owner, err)
	}
	return conflicts, from.delete(merged)
}

// settleByMove takes keys that differ between two nodes. For those that an interrupted move had copied from one
// to the other it keeps the original, which nobody has written since, and sets the copy aside. It returns the rest.
// Such copies differ only where a comparison cannot see past the encoding, as with a module's type.
func (t *tenure) settleByMove(other permit, owner store.Node, keys []string) (rest []string, err error) {
	ownerPermit, dst, err := t.permitNow(owner)
	if err != nil {
		return nil, err
	}
	src, err := other.conn()
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		switch {
		case t.wasMoving(key, dst, src):
			err = other.setAside(Kept, []string{key})
		case t.wasMoving(key, src, dst):
			if err = ownerPermit.setAside(Kept, []string{key}); err == nil {
				_, err = t.merge(other, owner, []string{key})
			}
		default:
			rest = append(rest, key)
		}
		if err != nil {
			return nil, err
		}
	}
	return rest, nil
}

func (t *tenure) wasMoving(key string, from, to *node.Conn) bool {
	u, _ := t.unit(key)
	move := t.interrupted[from.RunID]
	return move != nil && move.ToRun == to.RunID && move.Has(u)
}
