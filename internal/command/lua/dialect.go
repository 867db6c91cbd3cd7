package lua

import (
	"cmp"
	"errors"
	"iter"
	"strings"

	"github.com/yuin/gopher-lua/ast"
	"github.com/yuin/gopher-lua/parse"
)

// gotoName stands in for goto, which is a name in Redis's Lua and a keyword in gopher-lua.
const gotoName = "goto_as_a_name"

// restoreGoto turns gotoName back into goto, where it names a field.
func restoreGoto(text string) string {
	if text == gotoName {
		return "goto"
	}
	return text
}

// badToken is the type of text that is not Lua.
const badToken = 0

// tokens scans source, and corrects gopher-lua's scanner where it differs from Redis's.
func tokens(source string) iter.Seq[ast.Token] {
	return func(yield func(ast.Token) bool) {
		scanner := parse.NewScanner(strings.NewReader(source), "")
		var lexer parse.Lexer
		for {
			t, err := scanner.Scan(&lexer)
			failure, failed := errors.AsType[*parse.Error](err)
			switch {
			case failed && failure.Message == "invalid multiline comment": // --[= may start a short one
				for scanner.Pos.Column > 0 {
					scanner.Next()
				}
				continue
			case failed && t.Type == badToken && (failure.Token == "\f" || failure.Token == "\v"): // white space
				continue
			case failed:
				t.Type = badToken
			case t.Type == parse.TNumber && scanner.Peek()|0x20 == 'p': // the exponent of 0x1p4, which is not followed
				t.Str = "0x0"
				_, _ = scanner.Scan(&lexer)
			}
			if t.Type == parse.EOF || !yield(t) {
				return
			}
		}
	}
}

var escaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\r", `\r`)

// normalize writes source so that gopher-lua's tree of it means what it does to Redis.
// It also applies the limits that bound the parser's stack, which has none of its own.
func normalize(source string) (normalized string, ok bool) {
	var out strings.Builder
	var depth, operators, last, beforeLast int
	for t := range tokens(source) {
		text := cmp.Or(t.Str, t.Name) // a dot has only a name
		switch t.Type {
		case parse.TString:
			text = `"` + escaper.Replace(t.Str) + `"`
		case parse.TGoto:
			text = gotoName
		case '(', '[', '{', parse.TDo, parse.TIf, parse.TFunction, parse.TRepeat:
			depth++
		case ')', ']', '}', parse.TEnd, parse.TUntil:
			depth--
		case parse.T2Comma, '^', '-', '#', parse.TNot:
			operators++
		}
		if t.Type == badToken || t.Str == gotoName || depth > maxDepth || operators > maxOperators {
			return "", false
		}
		// "local function f" becomes "local f function f", or its tree would be
		// that of "local f = function", whose body does not see f.
		if last == parse.TLocal && t.Type == parse.TFunction {
			text = ""
		} else if beforeLast == parse.TLocal && last == parse.TFunction {
			text += " function " + text
		}
		out.WriteString(text)
		out.WriteByte(' ')
		beforeLast = last
		last = t.Type
	}
	return out.String(), true
}
