package command

import (
	"slices"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// newerKeyless lists the commands without keys, of servers after Redis 7.0, that the proxy serves if a node has them.
var newerKeyless = map[string]Kind{
	"waitaof":         WholePool,
	"client|no-touch": Local,
	"client|capa":     Local,
	"script|show":     AnyNode,
}

// Revisions holds, by Spec.ID, the commands of the table that some node takes in
// more forms: with more arguments, more keys or more subcommands. Nil is none.
type Revisions []*Spec

// Lookup is the package's Lookup, with the revisions applied.
func (r Revisions) Lookup(args [][]byte) *Spec {
	if len(args) == 0 || len(args[0]) > maxNameLen {
		return nil
	}
	s := index[slotOf(&index, args[0])]
	if s == nil {
		return nil
	}
	if s.ID < len(r) && r[s.ID] != nil {
		s = r[s.ID]
	}
	return s.Select(args)
}

// Revise compares the table with each node's reply to COMMAND. A form that any node takes is
// taken; a node that lacks it then answers with its own error.
func Revise(replies []resp.Value) Revisions {
	var r Revisions
	for _, reply := range replies {
		for _, info := range reply.Elems {
			if len(info.Elems) < infoFields {
				continue
			}
			s := r.Lookup([][]byte{info.Elems[0].Text})
			if s == nil {
				continue
			}
			if revised := s.revise(info); revised != s {
				if r == nil {
					r = make(Revisions, len(table)+1)
				}
				r[s.ID] = revised
			}
		}
	}
	return r
}

// revise returns a changed copy of s, or s itself if the node's entry adds nothing.
func (s *Spec) revise(info resp.Value) *Spec {
	if s.subcommands != nil || s.Name == "client" {
		return s.reviseSubcommands(info.Elems[9].Elems)
	}
	if s.Kind != Keyed || s.timeout != nil { // the proxy reads the other kinds' arguments itself
		return s
	}
	arity := widerArity(s.Arity, int(info.Elems[1].Int))
	var more []keySpec
	for _, entry := range info.Elems[8].Elems {
		if spec, ok := parseKeySpec(entry); ok && !s.coversKeySpec(spec) {
			more = append(more, spec)
		}
	}
	if arity == s.Arity && more == nil {
		return s
	}
	revised := *s
	revised.Arity = arity
	if more != nil {
		revised.Creates = !contains(info.Elems[2], "readonly")
		revised.smallReply = false
	}
	revised.keys = func(dst, args [][]byte) [][]byte {
		if len(args) >= minArgs(s.Arity) {
			dst = s.keys(dst, args)
		} else if len(args) > 1+strings.Count(s.Name, "|") {
			dst = append(dst, args[1+strings.Count(s.Name, "|")])
		}
		return findAll(more, dst, args)
	}
	return &revised
}

func (s *Spec) reviseSubcommands(entries []resp.Value) *Spec {
	revised := *s
	revised.subcommands = slices.Clone(s.subcommands)
	for _, info := range entries {
		if len(info.Elems) < infoFields {
			continue
		}
		name := string(info.Elems[0].Text)
		i := slices.IndexFunc(revised.subcommands, func(sub *Spec) bool { return sub.Name == name })
		_, served := newerKeyless[name]
		switch {
		case i >= 0:
			revised.subcommands[i] = revised.subcommands[i].revise(info)
		case served || s.Kind != Local:
			revised.addSubcommand(info)
		}
	}
	if slices.Equal(revised.subcommands, s.subcommands) {
		return s
	}
	return &revised
}

// coversKeySpec reports whether s already returns the keys of a key specification, by trying both on requests of several lengths.
func (s *Spec) coversKeySpec(spec keySpec) bool {
	var args [][]byte
	for range minArgs(s.Arity) {
		args = append(args, []byte("1"))
	}
	if spec.keyword != nil {
		args = append(args, spec.keyword)
	}
	for range 4 {
		ours := s.keys(nil, args)
		for _, key := range spec.find(nil, args) {
			if len(ours) > 0 && !slices.ContainsFunc(ours, func(our []byte) bool { return &our[0] == &key[0] }) {
				return false
			}
		}
		args = append(args, []byte("1"))
	}
	return true
}

func minArgs(arity int) int { return max(arity, -arity) }

// widerArity returns an arity that takes whatever either does.
func widerArity(a, b int) int {
	if a == b {
		return a
	}
	return -min(minArgs(a), minArgs(b))
}

// MayBeNewer reports whether a request that Lookup gave s for is one that Redis 7.0 refuses, and a newer server may take.
func (s *Spec) MayBeNewer(args [][]byte) bool {
	switch {
	case !s.ArityOK(len(args)):
		return s.Kind == Keyed && s.ID != 0
	case s.Kind == Local:
		return s.Name == "client" && (isWord(args[1], "no-touch") || isWord(args[1], "capa"))
	}
	return s.subcommands != nil
}
