package resp

import (
	"strconv"
)

// AppendHeader appends a type byte and a number: an integer, or a length.
func AppendHeader(dst []byte, kind byte, n int64) []byte {
	return append(strconv.AppendInt(append(dst, kind), n, 10), '\r', '\n')
}

// AppendInt appends an integer reply.
func AppendInt(dst []byte, n int64) []byte { return AppendHeader(dst, ':', n) }

// AppendArray appends the header of an array of n elements.
func AppendArray(dst []byte, n int) []byte { return AppendHeader(dst, '*', int64(n)) }

// AppendBulk appends a bulk string.
func AppendBulk[T string | []byte](dst []byte, s T) []byte {
	return append(append(AppendHeader(dst, '$', int64(len(s))), s...), '\r', '\n')
}

// AppendCommand appends an array of bulk strings.
func AppendCommand[T string | []byte](dst []byte, args ...T) []byte {
	dst = AppendArray(dst, len(args))
	for _, arg := range args {
		dst = AppendBulk(dst, arg)
	}
	return dst
}

// AppendError appends an error reply. Line breaks become spaces, so that a
// user's text inside the message cannot pass for another reply.
func AppendError(dst []byte, message string) []byte {
	dst = append(dst, '-')
	for _, b := range []byte(message) {
		if b == '\r' || b == '\n' {
			b = ' '
		}
		dst = append(dst, b)
	}
	return append(dst, '\r', '\n')
}

// OK is the reply of a command that has nothing to say. It must not be changed.
var OK = []byte("+OK\r\n")

var (
	null2      = []byte("$-1\r\n")
	nullArray2 = []byte("*-1\r\n")
	null3      = []byte("_\r\n")
)

// IsError reports whether a reply is an error.
func IsError(reply []byte) bool { return len(reply) > 0 && reply[0] == '-' }

// Protocol is the version of RESP that a connection speaks. The zero value is RESP2.
type Protocol uint8

// The protocols.
const (
	RESP2 Protocol = iota
	RESP3
)

// Version is the protocol's number in HELLO.
func (p Protocol) Version() int64 { return 2 + int64(p) }

// Null is the reply for an absent value.
func (p Protocol) Null() []byte {
	if p == RESP3 {
		return null3
	}
	return null2
}

// NullArray is the reply of a transaction that did not run.
func (p Protocol) NullArray() []byte {
	if p == RESP3 {
		return null3
	}
	return nullArray2
}

// Verbatim is a reply of text for people to read, such as INFO's.
func (p Protocol) Verbatim(text string) []byte {
	if p == RESP2 {
		return AppendBulk(nil, text)
	}
	reply := AppendBulk(nil, "txt:"+text)
	reply[0] = '='
	return reply
}

// PushKind is the type byte of a published message, and of a subscription's confirmation.
func (p Protocol) PushKind() byte {
	if p == RESP3 {
		return '>'
	}
	return '*'
}
