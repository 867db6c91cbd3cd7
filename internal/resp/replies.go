package resp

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
