package command

import (
	"bytes"
	"slices"
	"strconv"
)

// MaxQuoted is how much of a user's word Redis repeats in an error.
const MaxQuoted = 128

// IsOneOf reports whether the command has one of these names.
func (s *Spec) IsOneOf(names ...string) bool { return slices.Contains(names, s.Name) }

// Is reports whether an argument is this word, in any letter case.
func Is(arg []byte, word string) bool { return bytes.EqualFold(arg, []byte(word)) }

// Quote cuts a user's text as Redis does in its errors: at limit bytes, or at a zero byte.
func Quote(arg []byte, limit int) []byte {
	return cString(arg[:min(len(arg), limit)])
}

// Integer parses an argument as strictly as Redis does.
func Integer(arg []byte) (int64, bool) {
	if len(arg) > 20 {
		return 0, false
	}
	n, err := strconv.ParseInt(string(arg), 10, 64)
	return n, err == nil && strconv.FormatInt(n, 10) == string(arg)
}

// Strings copies arguments, for work that outlasts the buffer they are in.
func Strings(args [][]byte) []string {
	out := make([]string, len(args))
	for i, arg := range args {
		out[i] = string(arg)
	}
	return out
}
