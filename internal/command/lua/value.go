package lua

import "slices"

// maxTexts is how many texts one set holds, before it holds the unknown text for the rest.
const maxTexts = 32

// value is something that an expression may yield. One of its fields is set.
type value struct {
	text    Text   // a string or a number; unknownText also stands for anything that is not followed
	list    list   // KEYS or ARGV
	body    *body  // a function of the chunk
	builtin string // one of builtins
}

var unknown = value{text: unknownText}

// builtins are the server's tables and functions that matter here.
var builtins = []string{
	"_G", "redis", "redis.call", "redis.register_function", "pcall", "unpack", "tostring", "loadstring", "load", "getfenv",
	"tonumber", "setmetatable", "pairs", "ipairs", "string", "string.format", "table", "table.insert", "table.remove", "table.sort",
}

// synonyms are other names for builtins. Valkey calls its table server.
var synonyms = map[string]string{"server": "redis", "redis.pcall": "redis.call"}

func (v value) isText() bool { return v.list == noList && v.body == nil && v.builtin == "" }

// values is a set. It is empty for nil and the booleans.
type values []value

func (s values) with(more ...value) values {
	for _, v := range more {
		if v.isText() && len(s) >= maxTexts && !slices.Contains(s, v) {
			v = unknown
		}
		if !slices.Contains(s, v) {
			s = append(slices.Clip(s), v) // sets share their arrays
		}
	}
	return s
}

// texts returns the set as strings, with the unknown text for what is none.
func (s values) texts() []Text {
	texts := make([]Text, len(s))
	for i, v := range s {
		texts[i] = unknownText
		if v.isText() {
			texts[i] = v.text
		}
	}
	return texts
}

// literal returns the one string that the set holds, if that is so.
func (s values) literal() (string, bool) {
	if len(s) != 1 {
		return "", false
	}
	return s[0].text.Literal()
}

func literalValue(text string) values { return values{{text: textOf(part{literal: text})}} }

func concat(left, right values) (joined values) {
	for _, a := range left.texts() {
		for _, b := range right.texts() {
			joined = joined.with(value{text: a.concat(b)})
		}
	}
	return joined
}

func builtin(name string) values {
	if usual, ok := synonyms[name]; ok {
		name = usual
	}
	switch {
	case name == "KEYS":
		return values{{list: keysList}}
	case name == "ARGV":
		return values{{list: argsList}}
	case slices.Contains(builtins, name):
		return values{{builtin: name}}
	}
	return values{unknown}
}
