package resp

import (
	"bytes"
	"math"
)

const (
	errReply = ProtocolError("malformed reply")
	maxDepth = 32 // of a reply that is decoded; one that is only forwarded has no limit
)

// Scanner finds where each reply of a stream ends, in RESP2 or RESP3. Like
// Parser, it resumes inside an incomplete one.
type Scanner struct {
	pos  int // bytes checked so far
	left int // values still to come, at any depth
	skip int // bytes still to come of a string that is being skipped
}

// Scan returns the length of the reply at the start of buf, or 0 if it is incomplete.
func (s *Scanner) Scan(buf []byte) (int, error) {
	if s.pos == 0 {
		s.left = 1
	}
	for s.left > 0 {
		size, children, err := token(buf[s.pos:])
		if size == 0 || s.pos+size > len(buf) {
			return 0, err
		}
		s.pos += size
		s.left += children - 1
	}
	n := s.pos
	s.pos = 0
	return n, nil
}

// Skip is Scan for a reply that is not wanted, and may take over from it. It returns
// how much of buf to drop, and whether that ends the reply. Until then only Skip may follow.
func (s *Scanner) Skip(buf []byte) (n int, done bool, err error) {
	if s.pos == 0 && s.left == 0 && s.skip == 0 {
		s.left = 1
	}
	n = s.pos
	s.pos = 0
	for {
		step := min(s.skip, len(buf)-n)
		n += step
		s.skip -= step
		if s.skip > 0 || s.left == 0 {
			return n, s.skip == 0, nil
		}
		size, children, err := token(buf[n:])
		if size == 0 {
			return n, false, err
		}
		s.skip = size
		s.left += children - 1
	}
}

// token measures a scalar, or the header of an aggregate. Size 0 is incomplete,
// and the size of a string may reach past buf.
func token(buf []byte) (size, children int, err error) {
	if len(buf) == 0 {
		return 0, 0, nil
	}
	switch buf[0] {
	case '+', '-', ':', '_', ',', '#', '(':
		end := bytes.IndexByte(buf, '\n')
		if end >= 0 && buf[end-1] != '\r' {
			return 0, 0, errReply
		}
		return end + 1, 0, nil
	case '$', '=', '!', '*', '~', '>', '%':
	default:
		return 0, 0, errReply
	}
	n, next, ok := number(buf, 1)
	if !ok || n < -1 || n > math.MaxUint32 {
		return 0, 0, badLine(buf, errReply, errReply)
	}
	switch {
	case n < 0:
		return next, 0, nil
	case buf[0] == '%':
		return next, 2 * int(n), nil
	case buf[0] == '*' || buf[0] == '~' || buf[0] == '>':
		return next, int(n), nil
	}
	return next + int(n) + 2, 0, nil
}

// Cut splits whole replies into the first and the rest.
func Cut(replies []byte) (first, rest []byte) {
	var s Scanner
	n, _ := s.Scan(replies)
	return replies[:n], replies[n:]
}

// Header splits a reply into the number on its first line and what follows.
func Header(reply []byte) (n int64, rest []byte) {
	n, next, _ := number(reply, 1)
	return n, reply[next:]
}

// Value is a decoded reply.
type Value struct {
	Kind  byte // the type byte; every null is '_'
	Int   int64
	Text  []byte
	Elems []Value // a map's keys and values alternate
}

// Null reports whether v is any of the null replies.
func (v Value) Null() bool { return v.Kind == '_' }

// Decode reads one whole reply. The value's text is part of it.
func Decode(reply []byte) (Value, error) {
	v, _, err := decode(reply, 0)
	return v, err
}

func decode(buf []byte, depth int) (v Value, rest []byte, err error) {
	size, children, _ := token(buf)
	if size == 0 || size > len(buf) || depth > maxDepth || children > len(buf) {
		return Value{}, nil, errReply
	}
	v.Kind, rest = buf[0], buf[size:]
	n, next, _ := number(buf, 1)
	switch v.Kind {
	case ':':
		v.Int = n
	case '+', '-', ',', '#', '(', '_':
		v.Text = buf[1 : size-2]
	default:
		if n < 0 {
			v.Kind = '_'
		} else if size > next {
			v.Text = buf[next : size-2]
		}
	}
	if children > 0 {
		v.Elems = make([]Value, children)
	}
	for i := range v.Elems {
		if v.Elems[i], rest, err = decode(rest, depth+1); err != nil {
			return Value{}, nil, err
		}
	}
	return v, rest, nil
}

// Field returns the value of a name in a map, or in the array that stands for one in RESP2.
func (v Value) Field(name string) Value {
	for i := 0; i+1 < len(v.Elems); i += 2 {
		if string(v.Elems[i].Text) == name {
			return v.Elems[i+1]
		}
	}
	return Value{}
}
