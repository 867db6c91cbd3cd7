package command

import "strings"

// moduleKeys lists the commands of common modules that use more keys than they
// declare, in some version. It outranks what a node says of them.
var moduleKeys = map[string]struct {
	arity int
	keys  keyFinder
}{
	"json.mget":     {-3, allButLast},
	"json.mset":     {-4, triples},
	"json.debug":    {-2, secondIfAny},
	"cms.merge":     {-4, mergeKeys},
	"tdigest.merge": {-3, mergeKeys},
	"ts.madd":       {-4, triples},
	"ts.createrule": {-3, firstTwo},
	"ts.deleterule": {-3, firstTwo},
}

// SearchesDatabase reports whether a module's command, named in lower case, works on an
// index of the whole database. Some declare the index's name as a key, but it is none.
func SearchesDatabase(name string) bool {
	switch name {
	case "ts.mget", "ts.mrange", "ts.mrevrange", "ts.queryindex":
		return true
	}
	return strings.HasPrefix(name, "ft.") && !strings.HasPrefix(name, "ft.sug") // a dictionary of suggestions is a key
}

// applyModuleOverride routes a module's command by what is known of it here, and reports whether anything is.
func (s *Spec) applyModuleOverride() bool {
	name := strings.ToLower(s.Name)
	known, ok := moduleKeys[name]
	if !ok {
		return SearchesDatabase(name)
	}
	s.Kind = Keyed
	s.Arity = known.arity
	s.keys = known.keys
	if name == "json.mget" {
		s.Kind = SplitGet
		s.Trailing = 1
	}
	return true
}

// triples finds the keys of key a b [key a b ...].
func triples(dst, args [][]byte) [][]byte {
	for i := 1; i < len(args); i += 3 {
		dst = append(dst, args[i])
	}
	return dst
}

func secondIfAny(dst, args [][]byte) [][]byte { return append(dst, args[2:min(len(args), 3)]...) }

// mergeKeys finds the keys of destination numkeys key [key ...], or of an older destination source.
func mergeKeys(dst, args [][]byte) [][]byte {
	if len(args) == 3 {
		return firstTwo(dst, args)
	}
	return append(first(dst, args), counted(args[2:])...)
}
