package lua

import (
	"slices"
	"strings"
)

type tokenKind uint8

const (
	tokenEnd    tokenKind = iota
	tokenBad              // text that is not Lua
	tokenSymbol           // a keyword or punctuation
	tokenName
	tokenNumber
	tokenString
)

type token struct {
	kind tokenKind
	text string // of a string, without its quotes and escapes
}

var keywords = strings.Fields("and break do else elseif end false for function if in local nil not or repeat return then true until while")

// lexer is the source that is still to be read.
type lexer struct{ rest string }

func (x *lexer) take(n int) string {
	text := x.rest[:n]
	x.rest = x.rest[n:]
	return text
}

// span returns the first position, from start on, whose byte does not match.
func (x *lexer) span(start int, match func(byte) bool) int {
	for start < len(x.rest) && match(x.rest[start]) {
		start++
	}
	return start
}

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isWord(c byte) bool   { return isDigit(c) || c == '_' || 'a' <= c|0x20 && c|0x20 <= 'z' }
func isSpace(c byte) bool  { return c == ' ' || '\t' <= c && c <= '\r' }
func isInLine(c byte) bool { return c != '\n' && c != '\r' }

func (x *lexer) next() token {
	x.skipBlanks()
	if x.rest == "" {
		return token{kind: tokenEnd}
	}
	c := x.rest[0]
	switch {
	case isDigit(c), c == '.' && len(x.rest) > 1 && isDigit(x.rest[1]):
		return x.number()
	case isWord(c):
		word := x.take(x.span(0, isWord))
		if slices.Contains(keywords, word) {
			return token{tokenSymbol, word}
		}
		return token{tokenName, word}
	case c == '"', c == '\'':
		return x.quoted()
	}
	if text, ok := x.longString(); ok {
		return token{tokenString, text}
	}
	for _, symbol := range []string{"...", "..", "==", "~=", "<=", ">="} {
		if strings.HasPrefix(x.rest, symbol) {
			return token{tokenSymbol, x.take(len(symbol))}
		}
	}
	return token{tokenSymbol, x.take(1)}
}

// skipBlanks skips white space and comments.
func (x *lexer) skipBlanks() {
	for {
		x.take(x.span(0, isSpace))
		if !strings.HasPrefix(x.rest, "--") {
			return
		}
		x.take(2)
		if _, ok := x.longString(); !ok {
			x.take(x.span(0, isInLine))
		}
	}
}

func (x *lexer) number() token {
	end := x.span(0, func(c byte) bool { return isDigit(c) || c == '.' })
	if end+1 < len(x.rest) && x.rest[end]|0x20 == 'e' && (x.rest[end+1] == '+' || x.rest[end+1] == '-') {
		end += 2
	}
	return token{tokenNumber, x.take(x.span(end, isWord))}
}

// longString reads [[text]] or [==[text]==], if that comes next.
func (x *lexer) longString() (text string, ok bool) {
	if !strings.HasPrefix(x.rest, "[") {
		return "", false
	}
	end := x.span(1, func(c byte) bool { return c == '=' })
	if !strings.HasPrefix(x.rest[end:], "[") {
		return "", false
	}
	text, x.rest, _ = strings.Cut(x.rest[end+1:], "]"+x.rest[1:end]+"]")
	return strings.TrimPrefix(strings.TrimPrefix(text, "\r"), "\n"), true
}

func (x *lexer) quoted() token {
	quote := x.take(1)[0]
	var text []byte
	for x.rest != "" {
		c := x.take(1)[0]
		if c == quote {
			return token{tokenString, string(text)}
		}
		if c == '\\' && x.rest != "" {
			c = x.escape()
		}
		text = append(text, c)
	}
	return token{kind: tokenBad}
}

// escape reads what follows a backslash.
func (x *lexer) escape() byte {
	if isDigit(x.rest[0]) {
		var code byte
		for _, digit := range []byte(x.take(min(x.span(0, isDigit), 3))) {
			code = code*10 + digit - '0'
		}
		return code
	}
	c := x.take(1)[0]
	if i := strings.IndexByte("abfnrtv", c); i >= 0 {
		return "\a\b\f\n\r\t\v"[i]
	}
	return c
}
