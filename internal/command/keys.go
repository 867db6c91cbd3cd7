package command

import (
	"bytes"
)

// A keyFinder appends the keys of a request whose arity is right.
//
// Finders follow what a command does when it runs, which COMMAND GETKEYS only
// approximates. They step over options they do not know: Redis 7.0 refuses
// those, and a newer server must still get the command on the right node.
type keyFinder func(dst, args [][]byte) [][]byte

func first(dst, args [][]byte) [][]byte      { return append(dst, args[1]) }
func second(dst, args [][]byte) [][]byte     { return append(dst, args[2]) }
func firstTwo(dst, args [][]byte) [][]byte   { return append(dst, args[1], args[2]) }
func all(dst, args [][]byte) [][]byte        { return append(dst, args[1:]...) }
func fromSecond(dst, args [][]byte) [][]byte { return append(dst, args[2:]...) }
func allButLast(dst, args [][]byte) [][]byte { return append(dst, args[1:len(args)-1]...) }

// pairs finds the keys of key value [key value ...].
func pairs(dst, args [][]byte) [][]byte {
	if len(args)%2 == 0 {
		return dst
	}
	for i := 1; i < len(args); i += 2 {
		dst = append(dst, args[i])
	}
	return dst
}

// countAt1 and countAt2 find the keys that follow a numkeys argument.
func countAt1(dst, args [][]byte) [][]byte { return append(dst, counted(args[1:])...) }
func countAt2(dst, args [][]byte) [][]byte { return append(dst, counted(args[2:])...) }

// firstAndCount finds the keys of destination numkeys key [key ...].
func firstAndCount(dst, args [][]byte) [][]byte {
	sources := counted(args[2:])
	if len(sources) == 0 {
		return dst
	}
	return append(append(dst, args[1]), sources...)
}

// counted returns the keys of numkeys key [key ...], or nil if numkeys is not
// a positive number in Redis's strict spelling, which excludes "01" and "+1".
func counted(args [][]byte) [][]byte {
	n := 0
	for _, c := range args[0] {
		n = n*10 + int(c-'0')
		if c < '0' || c > '9' || n == 0 || n >= len(args) {
			return nil
		}
	}
	return args[1 : 1+n]
}

func sortKeys(dst, args [][]byte) [][]byte {
	dst = append(dst, args[1])
	if store, _ := parseSort(args); store > 0 {
		dst = append(dst, args[store])
	}
	return dst
}

// parseSort returns the position of the last STORE's key, or 0, and the
// patterns that make SORT read other keys, each up to its '*'.
func parseSort(args [][]byte) (store int, prefixes [][]byte) {
	for i := 2; i+1 < len(args); i++ {
		switch option := args[i]; {
		case isWord(option, "limit"):
			i += 2
		case isWord(option, "store"):
			i++
			store = i
		case isWord(option, "by"), isWord(option, "get"):
			i++
			if prefix, _, reads := bytes.Cut(cString(args[i]), []byte("*")); reads {
				prefixes = append(prefixes, prefix)
			}
		}
	}
	return store, prefixes
}

// radiusKeys finds the keys of a GEORADIUS command whose options start at the
// given position. Of several STORE and STOREDIST options, the last counts.
func radiusKeys(options int) keyFinder {
	return func(dst, args [][]byte) [][]byte {
		store := 0
		for i := options; i+1 < len(args); i++ {
			if isWord(args[i], "store") || isWord(args[i], "storedist") {
				i++
				store = i
			}
		}
		dst = append(dst, args[1])
		if store > 0 {
			dst = append(dst, args[store])
		}
		return dst
	}
}

func streamKeys(dst, args [][]byte) [][]byte {
	keys, _ := parseStreamRead(args)
	return append(dst, keys...)
}

// parseStreamRead reads the options of XREAD and XREADGROUP, and finds the timeout of BLOCK.
func parseStreamRead(args [][]byte) (keys [][]byte, timeout int) {
	for i := 1; i+1 < len(args); i++ {
		switch option := args[i]; {
		case isWord(option, "group"):
			i += 2
		case isWord(option, "count"):
			i++
		case isWord(option, "block"):
			i++
			timeout = i
		case isWord(option, "streams"):
			keysAndIDs := args[i+1:]
			if len(keysAndIDs)%2 != 0 {
				return nil, timeout
			}
			return keysAndIDs[:len(keysAndIDs)/2], timeout
		}
	}
	return nil, timeout
}

// A timeoutFinder returns the position of a blocking command's timeout, or 0.
type timeoutFinder func(args [][]byte) int

func timeoutLast(args [][]byte) int { return len(args) - 1 }
func timeoutFirst([][]byte) int     { return 1 }

func timeoutAfterBlock(args [][]byte) int {
	_, timeout := parseStreamRead(args)
	return timeout
}

// SortPrefixes returns how the names start of the keys that a SORT reads through BY and GET.
func SortPrefixes(args [][]byte) [][]byte {
	_, prefixes := parseSort(args)
	return prefixes
}
