package wholepool

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/mover"
	"github.com/ideaproxy/ideaproxy/internal/node"
	"github.com/ideaproxy/ideaproxy/internal/pool"
	"github.com/ideaproxy/ideaproxy/internal/resp"
	"github.com/ideaproxy/ideaproxy/store"
)

// scanOptions are the arguments of SCAN.
type scanOptions struct {
	Cursor      uint64
	Count       int
	Match, Type *string
}

// A cursor holds, from its high bits down, a node's cursor, the node, and an epoch of moves.
const (
	nodeBits    = 12 // of store.IDSpace
	nodeShift   = store.EpochBits
	cursorShift = nodeShift + nodeBits
)

var errScanOutrun = errors.New("too many keys have moved since this SCAN cursor was returned, or it is not one; start again from 0")

// scan reads the nodes in the order of their ids, and adds the keys that moved since the last call.
func scan(ctx context.Context, p *pool.Pool, s scanOptions) (keys []string, next uint64, err error) {
	// A node that this proxy has not heard of may hold keys.
	if v := p.View(); !p.Offline(v) {
		if err := p.Sync(); err != nil && v.Table == nil {
			return nil, 0, err
		}
	}
	err = p.WhenReady(ctx, func(v *pool.View) (err error) {
		if p.IsRing() {
			keys, next, err = s.page(ctx, v)
			return err
		}
		if v.MayMerge() {
			return store.ErrRebuilding
		}
		return p.WithDirectoryOrSeals(ctx, v, func() (err error) {
			keys, next, err = s.pageAndMoved(ctx, p, v)
			return err
		}, func() (err error) {
			keys, next, err = s.pageIfUnmoved(ctx, v)
			return err
		})
	})
	return keys, next, err
}

func (s scanOptions) epoch() uint64 { return s.Cursor & (1<<nodeShift - 1) }

func (s scanOptions) pageAndMoved(ctx context.Context, p *pool.Pool, v *pool.View) (keys []string, next uint64, err error) {
	epoch := s.epoch()
	if s.Cursor == 0 {
		if epoch, err = v.Store.Epoch(ctx); err != nil {
			return nil, 0, err
		}
	}
	if keys, next, err = s.page(ctx, v); err != nil {
		return nil, 0, err
	}
	// After the page: a key that had left by then was noted before it left.
	moved, epoch, err := v.Store.Moved(ctx, epoch)
	if errors.Is(err, store.ErrForgotten) {
		return nil, 0, errScanOutrun
	} else if err != nil {
		return nil, 0, err
	}
	moved, err = selected(ctx, p, s, moved)
	if len(moved) > 0 {
		keys = slices.Compact(slices.Sorted(slices.Values(append(keys, moved...))))
	}
	if next != 0 {
		next |= epoch
	}
	return keys, next, err
}

// pageIfUnmoved is for when the directory cannot say which keys have moved.
func (s scanOptions) pageIfUnmoved(ctx context.Context, v *pool.View) (keys []string, next uint64, err error) {
	if s.Cursor != 0 && s.epoch() != v.Epoch {
		return nil, 0, errScanOutrun
	}
	if keys, next, err = s.page(ctx, v); next != 0 {
		next |= v.Epoch
	}
	return keys, next, err
}

func (s scanOptions) page(ctx context.Context, v *pool.View) (keys []string, next uint64, err error) {
	args := []string{"SCAN", "", "COUNT", strconv.Itoa(s.Count)}
	if s.Match != nil {
		args = append(args, "MATCH", *s.Match)
	}
	if s.Type != nil {
		args = append(args, "TYPE", *s.Type)
	}
	first := s.Cursor >> nodeShift % store.IDSpace
	for slot := first; slot < store.IDSpace; slot++ {
		n := v.NodeAt(slot)
		if n == nil {
			continue
		}
		if len(keys) >= s.Count {
			return keys, slot << nodeShift, nil
		}
		args[1] = "0"
		if slot == first {
			args[1] = strconv.FormatUint(s.Cursor>>cursorShift, 10)
		}
		var page resp.Value
		err := n.Link.Call(ctx, func(c *node.Conn) (err error) {
			if v.Ring == nil && c.RunID != n.RunID {
				return mover.ErrDirty
			}
			if page, err = c.Do(args...); err == nil {
				keys = appendKeys(v, keys, c, page.Elems[1])
			}
			return err
		})
		if err != nil {
			return nil, 0, fmt.Errorf("node %s: %w", n.Name, err)
		}
		at, err := strconv.ParseUint(string(page.Elems[0].Text), 10, 64-cursorShift)
		if err != nil || at != 0 {
			return keys, at<<cursorShift | slot<<nodeShift, err
		}
	}
	return keys, 0, nil
}

// selected applies MATCH and TYPE to keys that no node has applied them to.
func selected(ctx context.Context, p *pool.Pool, s scanOptions, keys []string) ([]string, error) {
	keys = slices.DeleteFunc(keys, func(key string) bool { return s.Match != nil && !matches(*s.Match, key) })
	if s.Type == nil || len(keys) == 0 {
		return keys, nil
	}
	return pool.Everywhere(ctx, p, func(typed *[]string, c *node.Conn) error {
		for _, key := range keys {
			c.Send("TYPE", key)
		}
		types, err := c.ReceiveN(len(keys))
		for i, t := range types {
			if name := string(t.Text); name != "none" && strings.EqualFold(name, *s.Type) {
				*typed = append(*typed, keys[i])
			}
		}
		return err
	})
}

// matches is Redis's glob: *, ?, [a-z], [^a] and \ to escape. On a mismatch it
// goes back only to the last star, so no pattern takes more than quadratic time.
func matches(pattern, s string) bool {
	if s == "" { // Redis has a short cut for a lone star, and else lets no star match nothing at all
		return pattern == "" || pattern == "*"
	}
	var afterStar, skipped string
	for starred := false; s != ""; {
		if pattern != "" && pattern[0] == '*' {
			pattern = pattern[1:]
			starred = true
			afterStar, skipped = pattern, s
		} else if rest, ok := matchByte(pattern, s[0]); ok {
			pattern, s = rest, s[1:]
		} else if starred {
			skipped = skipped[1:]
			pattern, s = afterStar, skipped
		} else {
			return false
		}
	}
	for pattern != "" && pattern[0] == '*' {
		pattern = pattern[1:]
	}
	return pattern == ""
}

func matchByte(pattern string, b byte) (rest string, ok bool) {
	switch {
	case pattern == "":
		return "", false
	case pattern[0] == '?':
		return pattern[1:], true
	case pattern[0] == '[':
		return matchClass(pattern[1:], b)
	case pattern[0] == '\\' && len(pattern) > 1:
		return pattern[2:], pattern[1] == b
	}
	return pattern[1:], pattern[0] == b
}

// matchClass reads a class after its bracket. One that is never closed ends with the pattern.
func matchClass(p string, b byte) (rest string, ok bool) {
	negated := p != "" && p[0] == '^'
	if negated {
		p = p[1:]
	}
	for p != "" && p[0] != ']' {
		switch {
		case p[0] == '\\' && len(p) > 1:
			ok = ok || p[1] == b
			p = p[2:]
		case len(p) > 2 && p[1] == '-':
			ok = ok || min(p[0], p[2]) <= b && b <= max(p[0], p[2])
			p = p[3:]
		default:
			ok = ok || p[0] == b
			p = p[1:]
		}
	}
	return p[min(1, len(p)):], ok != negated
}
