// Package resp owns the Redis wire format. It works on byte slices only: it does no I/O, and knows no command.
package resp

import (
	"bytes"
	"math"
)

// Limits on one request. All but MaxArgs are Redis's own defaults.
const (
	MaxBulk    = 512 << 20
	MaxRequest = 1 << 30
	MaxArgs    = 8 << 20
	maxLine    = 64 << 10
)

// ProtocolError is a malformed frame, after which the stream cannot be read.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// Command is one request. Its slices last until the next Parse into it.
type Command struct {
	Args  [][]byte // none for an empty request, which gets no reply
	Frame []byte   // the request as an array of bulk strings, fit to forward
}

// Parser finds the requests in one stream. It remembers how far into an
// incomplete request it got, so that a slow sender costs linear time.
type Parser struct {
	pos  int // bytes checked so far
	left int // arguments still to come
}

// Parse reads the request at the start of buf into cmd and returns its length,
// or 0 if it is incomplete. The next call must then pass the same start.
func (p *Parser) Parse(buf []byte, cmd *Command) (int, error) {
	if len(buf) == 0 {
		return 0, nil
	}
	if buf[0] != '*' {
		return p.parseInline(buf, cmd)
	}
	resumed := p.pos > 0
	if !resumed {
		count, next, ok := number(buf, 1)
		if !ok || count > MaxArgs {
			return 0, badLine(buf, "invalid multibulk length", "too big mbulk count string")
		}
		p.pos, p.left = next, int(count)
	}
	args, pos := cmd.Args[:0], p.pos
	for left := p.left; left > 0; left-- {
		size, start, ok := number(buf, pos+1)
		if !ok || buf[pos] != '$' || size < 0 || size > MaxBulk {
			p.pos, p.left = pos, left
			return 0, badBulk(buf[pos:])
		}
		end := start + int(size)
		if end+2 > MaxRequest {
			return 0, ProtocolError("request is over 1 GiB")
		}
		if end+2 > len(buf) {
			p.pos, p.left = pos, left
			return 0, nil
		}
		// Redis 7.0 skips these two bytes unseen. A stricter node would close
		// a connection that other clients share.
		if buf[end] != '\r' || buf[end+1] != '\n' {
			return 0, ProtocolError("invalid CRLF in request")
		}
		args = append(args, buf[start:end:end])
		pos = end + 2
	}
	*p = Parser{}
	cmd.Args, cmd.Frame = args, buf[:pos]
	if resumed { // the buffer may have moved since the first arguments were seen
		return p.Parse(buf, cmd)
	}
	return pos, nil
}

// number reads a canonical decimal and its CRLF at buf[i:].
func number(buf []byte, i int) (n int64, next int, ok bool) {
	if i+3 < len(buf) && buf[i]-'1' <= 8 { // nearly all have one digit or two, and are read without a loop
		b := buf[i : i+4]
		if b[1] == '\r' && b[2] == '\n' {
			return int64(b[0] - '0'), i + 3, true
		} else if b[1]-'0' <= 9 && b[2] == '\r' && b[3] == '\n' {
			return int64(10*(b[0]-'0') + b[1] - '0'), i + 4, true
		}
	}
	negative := i < len(buf) && buf[i] == '-'
	if negative {
		i++
	}
	first, u := i, uint64(0)
	for ; i < len(buf) && buf[i]-'0' <= 9 && i-first < 19; i++ {
		u = u*10 + uint64(buf[i]-'0')
	}
	if i == first || i+1 >= len(buf) || buf[i] != '\r' || buf[i+1] != '\n' {
		return 0, 0, false
	}
	if buf[first] == '0' && (negative || i > first+1) {
		return 0, 0, false
	}
	if negative {
		return -int64(u), i + 2, u <= 1<<63
	}
	return int64(u), i + 2, u <= math.MaxInt64
}

// badLine returns the error for a header that did not parse, or nil if it may only be incomplete.
func badLine(line []byte, invalid, tooLong ProtocolError) error {
	end := bytes.IndexByte(line[:min(len(line), maxLine+1)], '\r')
	switch {
	case end >= 0 && end+1 < len(line):
		return invalid
	case end < 0 && len(line) > maxLine:
		return tooLong
	}
	return nil
}

func badBulk(line []byte) error {
	invalid := ProtocolError("invalid bulk length")
	if len(line) > 0 && line[0] != '$' {
		invalid = ProtocolError("expected '$', got '" + string(line[:1]) + "'")
	}
	return badLine(line, invalid, "too big bulk count string")
}
