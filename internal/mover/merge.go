package mover

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// merge hands keys to their unit's owner, while nobody is served that unit.
// It leaves, and returns, those that the owner has with another value.
func (t *tenure) merge(from, owner store.Node, keys []string) (conflicts []string, err error) {
	src, err := t.conn(from)
	if err != nil {
		return nil, err
	}
	dst, err := t.conn(owner)
	if err != nil {
		return nil, err
	}
	var merged []string
	for part := range slices.Chunk(keys, cautiousChunk) {
		values, err := dump(src, part)
		if err != nil {
			return nil, err
		}
		for _, d := range values {
			d.restore(dst)
		}
		var taken []string
		for _, d := range values {
			switch _, err := dst.Receive(); {
			case err == nil:
				merged = append(merged, d.key)
			case node.HasCode(err, "BUSYKEY"):
				taken = append(taken, d.key)
			default:
				return nil, fmt.Errorf("merging into %s: %w", owner.Name, err)
			}
		}
		for _, key := range taken {
			same, err := sameValue(src, dst, key)
			if err != nil {
				return nil, err
			}
			if same {
				merged = append(merged, key)
			} else {
				conflicts = append(conflicts, key)
			}
		}
	}
	if err := replicate(dst); err != nil {
		return nil, onNode(owner, err)
	}
	return conflicts, unlink(src, merged)
}

func sameValue(a, b *node.Conn, key string) (bool, error) {
	first, err := contents(a, key)
	if err != nil {
		return false, err
	}
	second, err := contents(b, key)
	return slices.Equal(first, second), err
}

// contents describes a value so that equal values compare equal. DUMP alone
// will not do: a copy of a collection may be packed or ordered differently.
func contents(c *node.Conn, key string) ([]string, error) {
	kind, err := c.Do("TYPE", key)
	if err != nil {
		return nil, err
	}
	read, unordered := []string{"DUMP", key}, 0
	switch string(kind.Text) {
	case "string":
		read = []string{"GET", key}
	case "list":
		read = []string{"LRANGE", key, "0", "-1"}
	case "zset":
		read = []string{"ZRANGE", key, "0", "-1", "WITHSCORES"}
	case "set":
		read, unordered = []string{"SMEMBERS", key}, 1
	case "hash":
		read, unordered = []string{"HGETALL", key}, 2
	}
	value, err := c.Do(read...)
	var items []string
	for item := range slices.Chunk(value.Elems, max(unordered, 1)) {
		items = append(items, describe(item))
	}
	if unordered > 0 {
		slices.Sort(items)
	}
	return append(items, string(kind.Text), string(value.Text)), err
}

func describe(values []resp.Value) (text string) {
	for _, v := range values {
		text += strconv.Itoa(len(v.Text)) + ":" + string(v.Text)
	}
	return text
}

// Resolve keeps the copy of a key that the named node has, and deletes the others.
func (m *Mover) Resolve(ctx context.Context, key, keep string) error {
	return m.holdReady(ctx, func(t *tenure) error {
		if err := t.settle(); err != nil {
			return err
		}
		if t.lease.Nodes.Ring() != "" {
			return ErrAdopting
		}
		keeper, _ := t.lease.Nodes.Named(keep)
		if !keeper.Live() {
			return fmt.Errorf("the pool has no live node named %q", keep)
		}
		src, err := t.conn(keeper)
		if err != nil {
			return err
		}
		if has, err := exist(src, []string{key}); err != nil {
			return onNode(keeper, err)
		} else if !has[0] {
			return fmt.Errorf("node %s has no key %s", keep, Printable(key))
		}
		u, _ := t.unit(key)
		swap := []store.Swap{{Unit: u, New: store.Entry{Node: keeper.ID}}}
		if err := t.swap(swap); err != nil {
			return err
		}
		entry := swap[0].Found
		owner, live := t.lease.Nodes.ByID(entry.Node)
		if !live {
			owner = keeper
		}
		if err := t.keepOnly(key, keeper, owner); err != nil || entry.Mark != store.Conflicted {
			return err
		}
		return t.reunite(u, entry, owner)
	})
}

// keepOnly leaves the keeper's value of a key on its owner, and nowhere else.
func (t *tenure) keepOnly(key string, keeper, owner store.Node) error {
	live := t.lease.Nodes.Live()
	for _, n := range live {
		if _, err := t.conn(n); err != nil {
			return err
		}
	}
	if keeper.ID != owner.ID {
		if _, err := t.copyKeys(t.conns[keeper.Addr], t.conns[owner.Addr], []string{key}, 1); err != nil {
			return err
		}
	}
	for _, n := range live {
		if n.ID != owner.ID {
			if err := unlink(t.conns[n.Addr], []string{key}); err != nil {
				return onNode(n, err)
			}
		}
	}
	return nil
}

// reunite merges a unit that was in conflict, and serves it again if none of its keys still is.
func (t *tenure) reunite(u store.Unit, entry store.Entry, owner store.Node) error {
	next := store.Entry{Node: owner.ID}
	for _, n := range t.lease.Nodes.Live() {
		if n.ID == owner.ID {
			continue
		}
		keys, err := t.scanFor(t.conns[n.Addr], map[store.Unit]bool{u: true})
		if err == nil {
			keys, err = t.merge(n, owner, keys)
		}
		if err != nil {
			return onNode(n, err)
		}
		if len(keys) > 0 {
			next.Mark = store.Conflicted
		}
	}
	return t.swap([]store.Swap{{Unit: u, Old: entry, New: next}})
}
