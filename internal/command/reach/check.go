package reach

import (
	"bytes"
	"slices"

	"github.com/ideaproxy/ideaproxy/internal/command/lua"
	"github.com/ideaproxy/ideaproxy/store"
)

// maxText is how much of a key or a pattern is looked at.
const maxText = 1024

// Checker checks runs of scripts, one at a time. Its zero value is ready.
type Checker struct {
	naming store.Naming
	db     int
	in     lua.Input
	name   [maxName + 1]byte
	text   [maxText]byte
}

// Check returns why a run with these keys and arguments would not give the result of
// one Redis, or nil. db is the nodes' database that holds the pool.
func (c *Checker) Check(r *Reach, naming store.Naming, db int, keys, args [][]byte) error {
	c.naming = naming
	c.db = db
	c.in = lua.Input{Keys: keys, Args: args}
	err := c.run(r)
	c.in = lua.Input{} // it points into a client's buffer
	return err
}

func (c *Checker) run(r *Reach) error {
	if r.alwaysErr != nil {
		return r.alwaysErr
	}
	opaque := r.opaque
	for _, call := range r.calls {
		for _, text := range call.Args[0] {
			name, extent := text.Fill(c.name[:], c.in)
			if extent == lua.Prefix || text.UsesAnyKey() {
				opaque = true
			} else if extent == lua.Whole {
				if err := c.call(name, call); err != nil {
					return err
				}
			}
		}
	}
	if opaque {
		if err := c.checkOpaqueCall(r); err != nil {
			return err
		}
	}
	if (r.usesKeys || opaque) && len(c.in.Keys) == 0 {
		return ErrNoKeys
	}
	return c.keys(r.keys)
}

// checkOpaqueCall checks a call whose command is unknown: any string of the source or the input may be its name.
func (c *Checker) checkOpaqueCall(r *Reach) error {
	for _, words := range [][][]byte{c.in.Keys, c.in.Args} {
		for _, word := range words {
			if err := checkPossibleName(word); err != nil {
				return err
			}
		}
	}
	return r.literalErr
}

func (c *Checker) call(name []byte, call lua.Call) error {
	args := call.Args[1:]
	class := classOf(name)
	switch class {
	case keyless:
		return nil
	case wholePool:
		return ErrWholePool
	case moving:
		return ErrDatabase
	case selecting:
		if c.db != 0 || len(args) == 0 || !c.is(args[0], "0") {
			return ErrDatabase
		}
		return nil
	case listing:
		if len(args) == 0 || !c.confined(args[0]) {
			return ErrPattern
		}
		return nil
	case scanning:
		return c.scan(args)
	}
	if len(c.in.Keys) == 0 {
		return ErrNoKeys
	}
	if class == sorting && call.Certain && c.sortReadsOthers(args) {
		return ErrPattern
	}
	if len(args) == 0 || len(args[0]) == 1 && args[0][0].IsKey() { // the usual case, which then allocates nothing
		return nil
	}
	return c.keys(undeclaredKeys(name, call))
}

// is reports whether an argument is sure to be the word.
func (c *Checker) is(arg []lua.Text, word string) bool {
	if len(arg) != 1 {
		return false
	}
	text, extent := arg[0].Fill(c.text[:], c.in)
	return extent == lua.Whole && bytes.EqualFold(text, []byte(word))
}

func (c *Checker) absent(arg []lua.Text) bool {
	return !slices.ContainsFunc(arg, func(t lua.Text) bool {
		_, extent := t.Fill(c.text[:], c.in)
		return extent != lua.Absent
	})
}

// scan wants a MATCH that is confined, and no option that could be another.
func (c *Checker) scan(args [][]lua.Text) error {
	err := ErrPattern
	for i := 1; i+1 < len(args) && !c.absent(args[i]); i += 2 {
		switch {
		case c.is(args[i], "match") && c.confined(args[i+1]):
			err = nil
		case !c.is(args[i], "count") && !c.is(args[i], "type"):
			return ErrPattern
		}
	}
	return err
}

func (c *Checker) sortReadsOthers(args [][]lua.Text) bool {
	for i := 1; i+1 < len(args); i++ {
		if len(args[i+1]) != 1 || !c.is(args[i], "by") && !c.is(args[i], "get") {
			continue
		}
		pattern, _ := args[i+1][0].Fill(c.text[:], c.in)
		if prefix, _, reads := bytes.Cut(pattern, []byte("*")); reads && !c.declaresPrefix(prefix) {
			return true
		}
	}
	return false
}

// confined reports whether a glob is sure to match only keys in the units of the declared ones.
func (c *Checker) confined(arg []lua.Text) bool {
	for _, text := range arg {
		choices := 1
		if text.UsesAnyKey() {
			choices = max(len(c.in.Keys), 1)
		}
		for choice := range choices {
			in := c.in
			in.AnyKey = choice
			pattern, extent := text.Fill(c.text[:], in)
			prefix, exact := globPrefix(pattern)
			switch {
			case extent == lua.Absent: // the call fails, or takes another of the texts
			case exact && extent == lua.Whole && c.declares(prefix):
			case !c.declaresPrefix(prefix):
				return false
			}
		}
	}
	return true
}

// globPrefix returns what every match of a glob starts with, and whether that is all of it. It overwrites the glob.
func globPrefix(glob []byte) (prefix []byte, exact bool) {
	prefix = glob[:0]
	for i := 0; i < len(glob); i++ {
		switch {
		case glob[i] == '\\' && i+1 < len(glob):
			i++
		case glob[i] == '*', glob[i] == '?', glob[i] == '[', glob[i] == '\\':
			return prefix, false
		}
		prefix = append(prefix, glob[i])
	}
	return prefix, true
}

// keys refuses a key that is sure to lie outside the units of the declared ones.
func (c *Checker) keys(texts []lua.Text) error {
	for _, text := range texts {
		key, extent := text.Fill(c.text[:], c.in)
		known := extent == lua.Whole || extent == lua.Prefix && c.naming.Fixes(key)
		if known && len(key) > 0 && !text.UsesAnyKey() && !c.declares(key) {
			return ErrUndeclared
		}
	}
	return nil
}

// declares reports whether a key's unit is that of a declared key.
func (c *Checker) declares(key []byte) bool {
	unit, _ := c.naming.Unit(key)
	return slices.ContainsFunc(c.in.Keys, func(declared []byte) bool {
		other, _ := c.naming.Unit(declared)
		return other == unit
	})
}

func (c *Checker) declaresPrefix(prefix []byte) bool {
	return c.naming.Fixes(prefix) && c.declares(prefix)
}
