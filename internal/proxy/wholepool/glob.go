package wholepool

// matches is Redis's glob: *, ?, [a-z], [^a] and \ to escape. On a mismatch it
// goes back only to the last star, so no pattern takes more than quadratic time.
func matches(pattern, s string) bool {
	if s == "" { // Redis has a short cut for a lone star, and else lets no star match nothing at all
		return pattern == "" || pattern == "*"
	}
	var afterStar, skipped string
	for starred := false; s != ""; {
		if pattern != "" && pattern[0] == '*' {
			pattern = pattern[1:]
			starred = true
			afterStar, skipped = pattern, s
		} else if rest, ok := matchByte(pattern, s[0]); ok {
			pattern, s = rest, s[1:]
		} else if starred {
			skipped = skipped[1:]
			pattern, s = afterStar, skipped
		} else {
			return false
		}
	}
	for pattern != "" && pattern[0] == '*' {
		pattern = pattern[1:]
	}
	return pattern == ""
}

func matchByte(pattern string, b byte) (rest string, ok bool) {
	switch {
	case pattern == "":
		return "", false
	case pattern[0] == '?':
		return pattern[1:], true
	case pattern[0] == '[':
		return matchClass(pattern[1:], b)
	case pattern[0] == '\\' && len(pattern) > 1:
		return pattern[2:], pattern[1] == b
	}
	return pattern[1:], pattern[0] == b
}

// matchClass reads a class after its bracket. One that is never closed ends with the pattern.
func matchClass(p string, b byte) (rest string, ok bool) {
	negated := p != "" && p[0] == '^'
	if negated {
		p = p[1:]
	}
	for p != "" && p[0] != ']' {
		switch {
		case p[0] == '\\' && len(p) > 1:
			ok = ok || p[1] == b
			p = p[2:]
		case len(p) > 2 && p[1] == '-':
			ok = ok || min(p[0], p[2]) <= b && b <= max(p[0], p[2])
			p = p[3:]
		default:
			ok = ok || p[0] == b
			p = p[1:]
		}
	}
	return p[min(1, len(p)):], ok != negated
}
