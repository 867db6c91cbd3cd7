package mover

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// A copy that must not be served, but may be the only one of its value, is not deleted.
// It is renamed on its node to asidePrefix + KIND + ":" + TIME + ":" + KEY, and keeps its TTL.
// The names hold no pool's name, so that they outlast a change of it.
const (
	asidePrefix = store.KeyPrefix + "}:"
	// AsideFlag exists on a node that may have such copies, which its DBSIZE counts.
	AsideFlag = asidePrefix + "flag"
)

// asideCopy is one of them.
type asideCopy struct {
	name string // on its node
	kind Kind   // Aside or Kept
	at   int64  // when it was set aside, in Unix milliseconds
	key  string
}

func parseAside(name string) (found asideCopy, ok bool) {
	parts := strings.SplitN(strings.TrimPrefix(name, asidePrefix), ":", 3)
	if len(parts) != 3 {
		return found, false
	}
	at, err := strconv.ParseInt(parts[1], 10, 64)
	return asideCopy{name, Kind(parts[0]), at, parts[2]}, err == nil
}

func asideName(kind Kind, at int64, key string) string {
	return fmt.Sprintf("%s%s:%d:%s", asidePrefix, kind, at, key)
}

// scanAside visits the copies that are set aside on a node.
func scanAside(c *node.Conn, visit func([]asideCopy) error) error {
	return (&cursor{conn: c, match: asidePrefix + "*"}).each(func(names []string) error {
		var copies []asideCopy
		for _, name := range names {
			if found, ok := parseAside(name); ok {
				copies = append(copies, found)
			}
		}
		if len(copies) == 0 {
			return nil
		}
		return visit(copies)
	})
}

func asideNames(copies []asideCopy) (names []string) {
	for _, found := range copies {
		names = append(names, found.name)
	}
	return names
}

// flagAside works on a node that is full, as RENAMENX does.
func flagAside(c *node.Conn) error {
	_, err := c.Do("EVAL", "#!lua flags=allow-oom\nredis.call('SET', KEYS[1], '')", "1", AsideFlag)
	return err
}

// setAside takes copies out of service.
func (p permit) setAside(kind Kind, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	c, err := p.conn()
	if err != nil {
		return err
	}
	if err := flagAside(c); err != nil {
		return onNode(p.node, err)
	}
	now := time.Now().UnixMilli()
	for part := range slices.Chunk(keys, batchUnits) {
		names := make([]string, len(part))
		for i, key := range part {
			names[i] = asideName(kind, now, key)
		}
		_, taken, err := rename(c, part, names)
		if err != nil {
			return onNode(p.node, err)
		}
		if len(taken) > 0 {
			return onNode(p.node, fmt.Errorf("the name %s is taken; try again", printable.Key(names[taken[0]])))
		}
	}
	return nil
}

// rename passes over keys that are gone, and returns how many it renamed, and the positions of those whose new name is taken.
func rename(c *node.Conn, keys, names []string) (renamed int, taken []int, first error) {
	for i, key := range keys {
		c.Send("RENAMENX", key, names[i])
	}
	for i := range keys {
		switch reply, err := c.Receive(); {
		case err == nil && reply.Int == 0:
			taken = append(taken, i)
		case err == nil:
			renamed++
		case !node.IsReply(err):
			return 0, nil, err
		case first == nil && err.Error() != "ERR no such key":
			first = err
		}
	}
	return renamed, taken, first
}

// carryAside takes the copies that are set aside on a node to an active one, before the first is retired.
func (t *tenure) carryAside(n store.Node) error {
	p, src, err := t.permitNow(n)
	if err != nil {
		return err
	}
	to := t.lease.Nodes[slices.IndexFunc(t.lease.Nodes, func(o store.Node) bool { return o.State == store.Active })]
	err = scanAside(src, func(copies []asideCopy) error {
		names := asideNames(copies)
		if err := t.copyAside(src, to, names); err != nil {
			return err
		}
		return p.delete(names)
	})
	if err != nil {
		return fmt.Errorf("moving the copies that are set aside on node %s: %w", n.Name, err)
	}
	return p.delete([]string{AsideFlag})
}

// copyAside gives another node copies that are set aside, under the same names.
func (t *tenure) copyAside(src *node.Conn, to store.Node, names []string) error {
	dst, err := t.conn(to)
	if err != nil {
		return err
	}
	size := []parcel{{keys: names}}
	if err := weigh(src, size); err != nil {
		return err
	}
	room, err := dst.Room()
	if err != nil {
		return onNode(to, err)
	}
	if size[0].bytes > fits(room) {
		return fmt.Errorf("node %s %w for %d more bytes; raise its maxmemory, or run `ideaproxy discard`", to.Name, errNoRoom, size[0].bytes)
	}
	if err := flagAside(dst); err != nil {
		return onNode(to, err)
	}
	_, err = t.copyKeys(src, dst, names, cautiousChunk)
	return err
}
