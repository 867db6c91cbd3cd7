package command

import "slices"

// A timeoutFinder returns the position of a blocking command's timeout, or 0.
type timeoutFinder func(args [][]byte) int

func last(args [][]byte) int { return len(args) - 1 }
func leading([][]byte) int   { return 1 }

func afterBlock(args [][]byte) int {
	_, timeout := parseStreamRead(args)
	return timeout
}

// SortPrefixes returns how the names start of the keys that a SORT reads through BY and GET.
func SortPrefixes(args [][]byte) [][]byte {
	_, prefixes := parseSort(args)
	return prefixes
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
