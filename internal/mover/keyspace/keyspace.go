// Package keyspace owns what is asked of one node's keys: which there are, how large they are,
// which share a tag, and which are quarantined. It deletes nothing, and knows no lease.
package keyspace

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/keycopy"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Reserved reports whether a key is ideaproxy's own, rather than a client's.
func Reserved(key string) bool { return strings.HasPrefix(key, store.KeyPrefix) }

// Cursor is a SCAN of one node.
type Cursor struct {
	Conn *node.Conn
	// Prefetch has the node find each page while the last is being used. Nothing else may use Conn meanwhile.
	Prefetch bool
	Match    string // a glob; without one, reserved keys are left out
	position string // empty before the first page
}

func (c *Cursor) request() {
	args := []string{"SCAN", cmp.Or(c.position, "0"), "COUNT", "1000"}
	if c.Match != "" {
		args = append(args, "MATCH", c.Match)
	}
	c.Conn.Send(args...)
}

// Done reports whether the last page has been read.
func (c *Cursor) Done() bool { return c.position == "0" }

// Next returns the next page of keys, which may be empty.
func (c *Cursor) Next() ([]string, error) {
	if c.position == "" || !c.Prefetch {
		c.request()
	}
	reply, err := c.Conn.Receive()
	if err != nil {
		return nil, err
	}
	c.position = string(reply.Elems[0].Text)
	if c.Prefetch && !c.Done() {
		c.request()
		if err := c.Conn.Flush(); err != nil {
			return nil, err
		}
	}
	keys := make([]string, 0, len(reply.Elems[1].Elems))
	for _, elem := range reply.Elems[1].Elems {
		if key := string(elem.Text); c.Match != "" || !Reserved(key) {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

// Each visits the remaining pages.
func (c Cursor) Each(visit func(keys []string) error) error {
	for !c.Done() {
		keys, err := c.Next()
		if err == nil {
			err = visit(keys)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Scan visits, at least once, every client's key that a node holds throughout.
func Scan(c *node.Conn, visit func(keys []string) error) error { return Cursor{Conn: c}.Each(visit) }

// Exist reports, for each key, whether a node has it.
func Exist(c *node.Conn, keys []string) ([]bool, error) {
	for _, key := range keys {
		c.Send("EXISTS", key)
	}
	replies, err := c.ReceiveN(len(keys))
	found := make([]bool, len(replies))
	for i, r := range replies {
		found[i] = r.Int > 0
	}
	return found, err
}

// Partition parts keys into those that a node has, and those that it lacks.
func Partition(c *node.Conn, keys []string) (present, absent []string, err error) {
	exist, err := Exist(c, keys)
	if err != nil {
		return nil, nil, err
	}
	for i, key := range keys {
		if exist[i] {
			present = append(present, key)
		} else {
			absent = append(absent, key)
		}
	}
	return present, absent, nil
}

// Unit is a unit that may be about to move, with what is known of it.
type Unit struct {
	ID      store.Unit
	Entry   store.Entry // as last read, or guessed
	Keys    []string    // as last listed; a group may have gained some since
	Bytes   int64
	Largest int64 // the bytes of its largest key
	Moved   bool  // set by the move
}

// ByUnit collects keys into their units, in the order of each one's first key. ids has the unit of each key.
func ByUnit(keys []string, ids []store.Unit) (units []Unit) {
	at := make(map[store.Unit]int, len(keys))
	for i, id := range ids {
		if _, met := at[id]; !met {
			at[id] = len(units)
			units = append(units, Unit{ID: id})
		}
		units[at[id]].Keys = append(units[at[id]].Keys, keys[i])
	}
	return units
}

// Directory reads entries.
type Directory interface {
	Peek(ctx context.Context, units []store.Unit) ([]store.Entry, error)
}

// ReadEntries fills in the units' entries.
func ReadEntries(ctx context.Context, directory Directory, units []Unit) error {
	ids := make([]store.Unit, len(units))
	for i, u := range units {
		ids[i] = u.ID
	}
	entries, err := directory.Peek(ctx, ids)
	for i, e := range entries {
		units[i].Entry = e
	}
	return err
}

// ReadSizes fills in the units' sizes, as the node estimates them.
func ReadSizes(c *node.Conn, units []Unit) error {
	var keys []string
	for _, u := range units {
		keys = append(keys, u.Keys...)
	}
	sizes, err := keycopy.Sizes(c, keys)
	if err != nil {
		return err
	}
	for i := range units {
		u := &units[i]
		for _, size := range sizes[:len(u.Keys)] {
			u.Bytes += size
			u.Largest = max(u.Largest, size)
		}
		sizes = sizes[len(u.Keys):]
	}
	return nil
}

// TotalBytes adds up the units' sizes.
func TotalBytes(units []Unit) (total int64) {
	for _, u := range units {
		total += u.Bytes
	}
	return total
}

// Programs written for Redis Cluster count on keys with the same text in braces staying together, and their
// scripts use such keys without declaring them. In a pool without that hash_tag the text is a "loose tag".
// Its keys start out together, since each is claimed beside the last, but a move would part them unnoticed.

// braces maps keys to the units that Redis Cluster's tags would make.
var braces = store.Naming{HashTag: "{}", Bits: 64}

// LooseTag returns the tag in braces of a key that the pool places by itself all the same.
func LooseTag(naming store.Naming, key []byte) (tag store.Unit, found bool) {
	if naming.HashTag == braces.HashTag || bytes.IndexByte(key, '{') < 0 {
		return 0, false
	}
	_, plain := naming.Unit(key)
	tag, untagged := braces.Unit(key)
	return tag, plain && !untagged
}

// SplitWarning says why a key that shares a loose tag is not moved, and what to do about it.
func SplitWarning(key string) string {
	return fmt.Sprintf("moving %s would part it from keys with the same text in braces, which scripts may need beside it; "+
		`set hash_tag: "{}" (stop every proxy, and delete the directory's meta key)`, printable.Key(key))
}

// TagCounter counts a node's keys by loose tag, at some 30 bytes a tag. It scans the node when it is first needed.
type TagCounter struct {
	Naming store.Naming
	Conn   *node.Conn
	tags   map[store.Unit]tagCount
}

// tagCount tells one key from several, although a scan may return a key twice.
type tagCount struct {
	first   store.Unit // one of its keys
	several bool
}

// FirstShared returns the first of the units' keys whose loose tag another key on the node has too, or "".
func (t *TagCounter) FirstShared(units []Unit) (string, error) {
	for _, u := range units {
		tag, found := LooseTag(t.Naming, []byte(u.Keys[0]))
		if !found {
			continue
		}
		if t.tags == nil {
			t.tags = map[store.Unit]tagCount{}
			if err := (Cursor{Conn: t.Conn, Match: "*{*}*"}).Each(t.count); err != nil {
				return "", err
			}
		}
		own, _ := t.Naming.Unit([]byte(u.Keys[0]))
		if count, counted := t.tags[tag]; count.several || counted && count.first != own {
			return u.Keys[0], nil
		}
	}
	return "", nil
}

func (t *TagCounter) count(keys []string) error {
	for _, key := range keys {
		tag, found := LooseTag(t.Naming, []byte(key))
		if !found || Reserved(key) {
			continue
		}
		u, _ := t.Naming.Unit([]byte(key))
		if count, counted := t.tags[tag]; !counted {
			t.tags[tag] = tagCount{first: u}
		} else if count.first != u {
			t.tags[tag] = tagCount{several: true}
		}
	}
	return nil
}

// RefuseSplit fails if moving one of the units would part it from a key with its loose tag.
func (t *TagCounter) RefuseSplit(units []Unit) error {
	key, err := t.FirstShared(units)
	if key != "" {
		return fmt.Errorf("%s, or pass --split-tags if none does", SplitWarning(key))
	}
	return err
}
