package mover

import (
	"bytes"
	"fmt"

	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/printable"
	"github.com/ideaproxy/ideaproxy/store"
)

// Programs written for Redis Cluster count on keys with the same text in braces staying
// together, and their scripts use such keys without declaring them. In a pool without that
// hash_tag the keys still start out together, since each is claimed beside the last. A move would part them unseen.

const tagCure = `set hash_tag: "{}" (stop every proxy, and delete the directory's meta key)`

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

// census counts a node's keys by loose tag, at some 30 bytes a tag. It scans the node when it is first needed.
type census struct {
	naming store.Naming
	conn   *node.Conn
	tags   map[store.Unit]tagCount
}

// tagCount tells one key from several, although a scan may return a key twice.
type tagCount struct {
	first   store.Unit // one of its keys
	several bool
}

// sharesTag reports whether the node has another key with the loose tag of this one.
func (s *census) sharesTag(key string) (bool, error) {
	tag, found := LooseTag(s.naming, []byte(key))
	if !found {
		return false, nil
	}
	if s.tags == nil {
		if err := s.take(); err != nil {
			return false, err
		}
	}
	u, _ := s.naming.Unit([]byte(key))
	count, counted := s.tags[tag]
	return count.several || counted && count.first != u, nil
}

func (s *census) take() error {
	s.tags = map[store.Unit]tagCount{}
	return (&cursor{conn: s.conn, match: "*{*}*"}).each(func(keys []string) error {
		for _, key := range keys {
			tag, found := LooseTag(s.naming, []byte(key))
			if !found || reserved(key) {
				continue
			}
			u, _ := s.naming.Unit([]byte(key))
			if count, counted := s.tags[tag]; !counted {
				s.tags[tag] = tagCount{first: u}
			} else if count.first != u {
				s.tags[tag] = tagCount{several: true}
			}
		}
		return nil
	})
}

// check fails if moving one of the parcels would part it from a key with its tag.
func (s *census) check(parcels []parcel) error {
	for _, p := range parcels {
		shares, err := s.sharesTag(p.keys[0])
		if shares {
			return fmt.Errorf("moving %s would part it from keys with the same text in braces, which scripts may need beside it; %s, or pass --split-tags if none does",
				printable.Key(p.keys[0]), tagCure)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
