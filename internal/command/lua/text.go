package lua

import (
	"slices"
	"strings"
)

// Limits on one Text. What lies beyond them is unknown.
const (
	maxParts   = 4
	maxLiteral = 256
)

// list is one of the two tables that a script is given.
type list uint8

const (
	noList list = iota
	keysList
	argsList
)

// anyKey is the index of a part that may be any element of KEYS.
const anyKey = -1

// part is a literal, or an element of a list.
type part struct {
	literal string
	list    list
	index   int32 // from 1
}

// Text is what is known of a string: how it starts, in terms of literals and the script's input.
type Text struct {
	parts [maxParts]part
	count uint8
	open  bool // unknown text follows
}

var unknownText = Text{open: true}

func textOf(p part) Text { return Text{}.add(p) }

func (t Text) add(p part) Text {
	if t.open {
		return t
	}
	if p.list == noList && t.count > 0 && t.parts[t.count-1].list == noList {
		t.count--
		p.literal = t.parts[t.count].literal + p.literal
	}
	if t.count == maxParts {
		t.open = true
		return t
	}
	if len(p.literal) > maxLiteral {
		p.literal = p.literal[:maxLiteral]
		t.open = true
	}
	p.literal = strings.Clone(p.literal) // or it would keep the whole source alive
	t.parts[t.count] = p
	t.count++
	return t
}

func (t Text) concat(other Text) Text {
	for _, p := range other.parts[:other.count] {
		t = t.add(p)
	}
	t.open = t.open || other.open
	return t
}

// Literal returns the text, if it is the same on every call.
func (t Text) Literal() (string, bool) {
	return t.parts[0].literal, t.count == 1 && !t.open && t.parts[0].list == noList
}

// IsKey reports whether the text is just an element of KEYS.
func (t Text) IsKey() bool { return t.count == 1 && !t.open && t.parts[0].list == keysList }

// Input is what a script is called with.
type Input struct {
	Keys, Args [][]byte
	AnyKey     int // which of Keys to take where the code may take any, as in a loop over them
}

// UsesAnyKey reports whether Input.AnyKey matters to the text.
func (t Text) UsesAnyKey() bool {
	return slices.ContainsFunc(t.parts[:t.count], func(p part) bool { return p.index == anyKey })
}

// Extent says how much of a string is known.
type Extent uint8

// The extents.
const (
	Absent Extent = iota // it is nil, because the input is too short
	Prefix               // only how it starts, which may be nothing
	Whole
)

// Fill writes the text for one input into buf, as far as its capacity allows.
func (t Text) Fill(buf []byte, in Input) ([]byte, Extent) {
	buf = buf[:0]
	for _, p := range t.parts[:t.count] {
		room := buf[len(buf):cap(buf)]
		var size int
		if p.list == noList {
			size = len(p.literal)
			copy(room, p.literal)
		} else if element, ok := in.element(p); ok {
			size = len(element)
			copy(room, element)
		} else {
			return nil, Absent
		}
		if size > len(room) {
			return buf[:cap(buf)], Prefix
		}
		buf = buf[:len(buf)+size]
	}
	if t.open {
		return buf, Prefix
	}
	return buf, Whole
}

func (in Input) element(p part) ([]byte, bool) {
	elements, at := in.Keys, int(p.index)-1
	if p.list == argsList {
		elements = in.Args
	}
	if p.index == anyKey {
		at = in.AnyKey
	}
	if at < 0 || at >= len(elements) {
		return nil, false
	}
	return elements[at], true
}
