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

// WithoutDB returns a COPY without its DB options, and whether they all named database 0.
func WithoutDB(args [][]byte) (_ [][]byte, ok bool) {
	for i := 3; i+1 < len(args); {
		switch {
		case isWord(args[i], "replace"):
			i++
		case !isWord(args[i], "db"):
			return args, true // Redis stops at the syntax error
		case string(args[i+1]) != "0":
			return args, false
		default:
			args = slices.Delete(args, i, i+2)
		}
	}
	return args, true
}

// isWord reports whether Redis takes arg for the lower-case word. It compares C
// strings, so "STORE\x00junk" is STORE.
func isWord(arg []byte, word string) bool {
	if len(arg) > len(word) && arg[len(word)] == 0 {
		arg = arg[:len(word)]
	}
	return equalFold(arg, word)
}

// cString returns as much of arg as C's string functions see.
func cString(arg []byte) []byte {
	arg, _, _ = bytes.Cut(arg, []byte{0})
	return arg
}

// equalFold folds ASCII only, as Redis does.
func equalFold(b []byte, lower string) bool {
	if len(b) != len(lower) {
		return false
	}
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		if c != lower[i] {
			return false
		}
	}
	return true
}
