package resp

import (
	"bytes"
	"encoding/hex"
	"strings"
)

const spaces = " \t\r\n\v\f"

// parseInline reads a request typed as a line of words.
func (p *Parser) parseInline(buf []byte, cmd *Command) (int, error) {
	end := bytes.IndexByte(buf[p.pos:min(len(buf), maxLine+1)], '\n')
	if end < 0 {
		if len(buf) > maxLine {
			return 0, ProtocolError("too big inline request")
		}
		p.pos = len(buf)
		return 0, nil
	}
	end += p.pos
	p.pos = 0
	cmd.Args = cmd.Args[:0]
	line := bytes.TrimLeft(bytes.TrimSuffix(buf[:end], []byte("\r")), spaces)
	for len(line) > 0 {
		word, rest, ok := cutWord(line)
		if !ok {
			return 0, ProtocolError("unbalanced quotes in request")
		}
		cmd.Args = append(cmd.Args, word)
		line = bytes.TrimLeft(rest, spaces)
	}
	cmd.Frame = AppendCommand(nil, cmd.Args...)
	return end + 1, nil
}

// cutWord takes one word. A quote may open anywhere in it, and must end it.
func cutWord(line []byte) (word, rest []byte, ok bool) {
	i := bytes.IndexAny(line, " \t\r\"'")
	if i < 0 {
		return line, nil, true
	}
	quote := line[i]
	if quote != '"' && quote != '\'' {
		return line[:i], line[i:], true
	}
	word = bytes.Clone(line[:i])
	rest = line[i+1:]
	for len(rest) > 0 && rest[0] != quote {
		b, size := unescape(rest, quote)
		word = append(word, b)
		rest = rest[size:]
	}
	if len(rest) == 0 {
		return nil, nil, false
	}
	return word, rest[1:], len(rest) == 1 || strings.IndexByte(spaces, rest[1]) >= 0
}

// unescape reads one character of quoted text.
func unescape(s []byte, quote byte) (b byte, size int) {
	if s[0] != '\\' || len(s) == 1 || (quote == '\'' && s[1] != '\'') {
		return s[0], 1
	}
	if len(s) >= 4 && s[1] == 'x' {
		var decoded [1]byte
		if _, err := hex.Decode(decoded[:], s[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", s[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return s[1], 2
}
