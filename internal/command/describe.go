package command

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"github.com/ideaproxy/ideaproxy/internal/resp"
)

// infoFields is the length of an entry of COMMAND INFO. One that is shorter is of
// a command that the server does not know, or from before key specifications.
const infoFields = 10

// Describe makes a Spec for a module's command or a newer one, from each node's entry
// of COMMAND INFO. It is nil if none knows the command. It is Unsupported unless the entries
// say exactly where its keys are: without keys, nothing says which node it is meant for.
func Describe(entries ...resp.Value) *Spec {
	var s *Spec
	for _, info := range entries {
		switch {
		case len(info.Elems) < infoFields:
		case s == nil:
			s = describe(info)
		case s.Kind == Keyed && moduleKeys[strings.ToLower(s.Name)].keys == nil:
			s = s.revise(info)
		}
	}
	return s
}

func describe(info resp.Value) *Spec {
	flagged := func(flag string) bool { return contains(info.Elems[2], flag) }
	s := &Spec{Name: string(info.Elems[0].Text), Arity: int(info.Elems[1].Int), Write: flagged("write"), Creates: !flagged("readonly")}
	if kind, ok := newerKeyless[s.Name]; ok {
		s.Kind = kind
		return s
	}
	if s.applyModuleOverride() {
		return s
	}
	for _, sub := range info.Elems[9].Elems {
		s.addSubcommand(sub)
	}
	var specs []keySpec
	moves := false
	for _, entry := range info.Elems[8].Elems {
		spec, ok := parseKeySpec(entry)
		if !ok {
			return s
		}
		specs = append(specs, spec)
		moves = moves || spec.keyword != nil || spec.counted
	}
	if len(specs) == 0 || flagged("movablekeys") && !moves || flagged("admin") || flagged("pubsub") || flagged("blocking") {
		return s
	}
	s.Kind = Keyed
	s.keys = func(dst, args [][]byte) [][]byte { return findAll(specs, dst, args) }
	return s
}

func (s *Spec) addSubcommand(info resp.Value) {
	if len(info.Elems) < infoFields {
		return
	}
	sub := describe(info)
	_, word, _ := strings.Cut(sub.Name, "|")
	sub.Name = s.Name + "|" + strings.ToLower(word)
	s.subcommands = append(s.subcommands, sub)
}

func findAll(specs []keySpec, dst, args [][]byte) [][]byte {
	for _, spec := range specs {
		dst = spec.find(dst, args)
	}
	return dst
}

// keySpec is one of Redis's key specifications.
type keySpec struct {
	// The search starts at position start, or after the keyword if there is one, which is sought from there.
	start   int
	keyword []byte

	counted           bool // the number of keys is an argument
	countAt, firstKey int  // if counted
	lastKey, limit    int  // if not
	step              int
}

func parseKeySpec(entry resp.Value) (k keySpec, ok bool) {
	begin, find := entry.Field("begin_search"), entry.Field("find_keys")
	number := func(part resp.Value, name string) int { return int(part.Field("spec").Field(name).Int) }
	k = keySpec{
		counted: string(find.Field("type").Text) == "keynum", step: number(find, "keystep"),
		countAt: number(find, "keynumidx"), firstKey: number(find, "firstkey"),
		lastKey: number(find, "lastkey"), limit: number(find, "limit"),
	}
	switch string(begin.Field("type").Text) {
	case "index":
		k.start = number(begin, "index")
	case "keyword":
		k.start = number(begin, "startfrom")
		k.keyword = slices.Clone(begin.Field("spec").Field("keyword").Text)
	}
	flags := entry.Field("flags")
	return k, k.start > 0 && k.step > 0 && k.countAt >= 0 && k.firstKey >= 0 && !contains(flags, "incomplete") && !contains(flags, "not_key")
}

func (k keySpec) find(dst, args [][]byte) [][]byte {
	rest := args[min(k.start, len(args)):]
	if k.keyword != nil {
		at := slices.IndexFunc(rest, func(arg []byte) bool { return bytes.EqualFold(cString(arg), k.keyword) })
		if at < 0 {
			return dst
		}
		rest = rest[at+1:]
	}
	end := k.lastKey + 1
	switch {
	case k.counted && max(k.countAt, k.firstKey) >= len(rest):
		return dst
	case k.counted:
		count, _ := strconv.ParseUint(string(rest[k.countAt]), 10, 24)
		rest = rest[k.firstKey:]
		end = int(count) * k.step
	case k.lastKey < 0:
		end += len(rest) / max(k.limit, 1)
	}
	for i := 0; i < min(end, len(rest)); i += k.step {
		dst = append(dst, rest[i])
	}
	return dst
}

func contains(list resp.Value, word string) bool {
	return slices.ContainsFunc(list.Elems, func(v resp.Value) bool { return string(v.Text) == word })
}
