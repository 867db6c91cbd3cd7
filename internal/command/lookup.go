package command

import (
	"slices"
	"strings"
)

// slots is about four times the number of commands, so most probes hit at once.
const slots = 1024

// index is an open-addressed hash table. A map would need the name copied to lower case first.
var index = buildIndex()

// Lookup returns the Spec of a request, in any letter case, or nil if Redis has
// no such command. An unknown or missing subcommand gives its container's Spec.
func Lookup(args [][]byte) *Spec { return Revisions(nil).Lookup(args) }

// Select returns the Spec of the request's subcommand, or s if it names none.
func (s *Spec) Select(args [][]byte) *Spec {
	for _, sub := range s.subcommands {
		if len(args) > 1 && isWord(args[1], sub.Name[len(s.Name)+1:]) {
			return sub
		}
	}
	return s
}

// Names returns the name of each Spec.ID, with "other" for 0.
func Names() []string {
	names := []string{"other"}
	for _, r := range table {
		names = append(names, r.name)
	}
	return names
}

// slotOf returns the slot that holds name, or the empty one where it belongs.
func slotOf(index *[slots]*Spec, name []byte) uint32 {
	var h uint32
	for _, c := range name {
		h = h*31 + uint32(c|0x20)
	}
	for h %= slots; index[h] != nil && !equalFold(name, index[h].Name); {
		h = (h + 1) % slots
	}
	return h
}

func buildIndex() (index [slots]*Spec) {
	for i, r := range table {
		s := &Spec{
			Name: r.name, ID: i + 1, Arity: r.arity, Kind: r.kind,
			Write: r.effect&writes != 0, Creates: r.effect&mayCreate != 0,
			keys: r.keys, timeout: r.timeout, smallReply: slices.Contains(smallReplies, r.name),
		}
		name, _, isSub := strings.Cut(r.name, "|")
		slot := &index[slotOf(&index, []byte(name))]
		if isSub {
			(*slot).subcommands = append((*slot).subcommands, s)
		} else {
			*slot = s
		}
	}
	return index
}
